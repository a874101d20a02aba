"""A stored blob's open file, and its quarantine if the bytes prove wrong."""

from __future__ import annotations

import errno
import os
import time

from blobio.blob import CHUNK, SMALL, Blob, verified
from blobio.errors import Corrupt, VerificationError, describe
from blobio.store.base import damaged, quarantine_name
from blobio.udig import udig_of
from blobio.unix.disk import locked, still_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    from blobio.store.base import Observer
    from blobio.unix.disk import Disk

    class Keeper(Protocol):
        """What a file needs of the store that it is in."""

        disk: Disk
        observer: Observer
        quarantine: str
        tenure: int


class FileBlob(Blob):
    """Owns the descriptor that it is given."""

    __slots__ = ("_store", "fd", "path")

    def __init__(self, store: Keeper, udig: str, path: str, fd: int) -> None:
        self.udig = udig
        self.data = None
        self.path = path
        self.fd = fd
        self._store = store
        try:
            self.size = size = os.lseek(fd, 0, os.SEEK_END)
            if size <= SMALL:
                self.data = data = self._read(size, 0)
                if udig_of(udig.partition(":")[0], data) != udig:
                    raise self._quarantine()
        except BaseException:
            self.close()
            raise

    def chunks(self) -> Iterator[bytes]:
        if self.data is not None:
            yield from super().chunks()
            return
        try:
            yield from verified(self.udig, self._raw_chunks())
        except VerificationError:
            raise self._quarantine() from None

    def descriptor(self) -> int:
        return self.fd

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1

    def _raw_chunks(self) -> Iterator[bytes]:
        for offset in range(0, self.size, CHUNK):
            self._store.observer.progress()
            yield self._read(min(CHUNK, self.size - offset), offset)

    def _read(self, size: int, offset: int) -> bytes:
        try:
            return os.pread(self.fd, size, offset)
        except OSError as error:
            if error.errno == errno.EIO:  # a bad sector: make way for a put to heal it
                raise self._quarantine() from None
            raise

    def _quarantine(self) -> Corrupt:
        try:
            with locked(os.path.dirname(self.path)):
                if still_names(self.path, self.fd):  # else another process got here first
                    self._store.observer.quarantined(self.udig, f"moved to {self._move_away()}")
        except FileNotFoundError:
            pass
        except OSError as error:
            self._store.observer.quarantined(self.udig, f"left in place: {describe(error)}")
        return damaged(self.udig)

    def _move_away(self) -> str:
        folder = self._store.quarantine
        target = f"{folder}/{quarantine_name(self.udig, self._store.tenure)}"
        try:
            self._store.disk.make_folders(folder)
            os.rename(self.path, target)
        except OSError:  # the tree is a mount of its own, or there is no room for the folder
            target = f"{self.path}.corrupt.{time.time_ns()}"
            os.rename(self.path, target)
        return target
