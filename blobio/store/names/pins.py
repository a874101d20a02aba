"""data/pins: for each save under way, a file that lists the blobs which it counts on.

A pin is in force while some process has it locked, and for a prune's grace time after its last use.
"""

from __future__ import annotations

import fcntl
import os
import time

from blobio.store.base import Pin
from blobio.store.places import Places
from blobio.unix.disk import Descriptor, names_in, remove, try_lock, write_all

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

_STEP = 1 << 20


class LocalPin(Pin):
    def __init__(self, store: Places, name: str) -> None:
        self._store = store
        self._path = f"{store.data}/pins/{name}"
        self._file = Descriptor(-1)

    def add(self, udigs: Sequence[str]) -> None:
        store = self._store
        with store.lock_removals(fcntl.LOCK_SH):
            if self._file.fd < 0:
                store.disk.make_folders(os.path.dirname(self._path))
                self._file = Descriptor(store.disk.create(self._path, os.O_WRONLY | os.O_APPEND))
                fcntl.flock(self._file.fd, fcntl.LOCK_SH)
                # So that a reader can tell it from an earlier pin of the same name.
                write_all(self._file.fd, b"\n" + os.urandom(8).hex().encode())
            # It begins with a newline, since the last write may have been cut short.
            write_all(self._file.fd, "\n".join(["", *udigs, ""]).encode())

    def hold(self, udigs: Sequence[str], tenure: int) -> list[bool]:
        self.add(udigs)
        return self._store.intact(udigs, tenure)

    def release(self) -> None:
        remove(self._path)
        self.close()

    def close(self) -> None:
        if self._file.fd >= 0:
            with self._file:
                os.utime(self._file.fd)


class PinReader:
    """Takes what is pinned out of a set. Each call reads only what was pinned since the last."""

    def __init__(self, data: str, grace: float, udigs: set[str]) -> None:
        self._folder = f"{data}/pins"
        self._grace = grace
        self._udigs = udigs
        self._offsets: dict[tuple[str, bytes], int] = {}

    def subtract(self, remove_lapsed: bool = False) -> None:
        """To remove a pin, the caller holds the lock on removals."""
        for name in names_in(self._folder):
            try:
                file = Descriptor(os.open(path := f"{self._folder}/{name}", os.O_RDONLY))
            except FileNotFoundError:
                continue
            with file:
                is_free = try_lock(file.fd)
                fcntl.flock(file.fd, fcntl.LOCK_UN)
                status = os.fstat(file.fd)
                if not is_free or time.time() - status.st_mtime < self._grace:
                    self._read(file.fd, (name, os.pread(file.fd, 16, 0)))
                elif remove_lapsed:
                    remove(path)

    def _read(self, fd: int, identity: tuple[str, bytes]) -> None:
        offset = self._offsets.get(identity, 0)
        while lines := (chunk := os.pread(fd, _STEP, offset))[: chunk.rfind(b"\n") + 1]:
            self._udigs.difference_update(lines.decode("latin-1").split())
            offset += len(lines)
        self._offsets[identity] = offset
