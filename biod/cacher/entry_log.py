"""bcdb_log: every entry in the order written. An entry's serial number is its place here, from 1.

A write is durable once it is here. Each record is sealed, and the first of a commit is marked.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

from biod.cacher.damage import Damage
from biod.cacher.entries import SIZE, is_sealed, seal, split
from blobio.unix.disk import Disk, write_at

RECORD = SIZE + 8
_FIRST, _LATER = b"\1\0\0\0", b"\0\0\0\0"
_STEP = 1 << 14


class EntryLog:
    def __init__(self, path: str, disk: Disk) -> None:
        self.path = path
        self.fd = disk.create(path, os.O_RDWR, 0o644)
        self.count = os.fstat(self.fd).st_size // RECORD

    @property
    def size(self) -> int:
        return self.count * RECORD

    def append(self, entries: Sequence[bytes], disk: Disk) -> None:
        records = [seal(entries[0] + _FIRST), *(seal(entry + _LATER) for entry in entries[1:])]
        try:
            write_at(self.fd, b"".join(records), self.size)
            disk.sync_all([self.fd])
        except OSError:
            with contextlib.suppress(OSError):
                self.cut_back(self.count, disk)
            raise
        self.count += len(entries)

    def cut_back(self, count: int, disk: Disk) -> None:
        self.count = count
        os.ftruncate(self.fd, self.size)
        disk.sync_all([self.fd])

    def read(self, start: int, stop: int) -> list[bytes]:
        """Return the entries that follow the first `start`, up to and with number `stop`."""
        records = list(self._records(start, stop))
        if not all(records):
            raise Damage(self.path)
        return [record[:SIZE] for record in records]

    def survey(self, start: int, known: int, progress: Callable[[], None]) -> tuple[int, int]:
        """Return the part after `start` that can be replayed. It begins later if there is damage.

        A bad record may have replaced any earlier one, so those are not to be trusted. But a crash
        may tear the last commit, and that is no damage unless its records are among the `known`.
        """
        torn_at = last_bad = 0
        for serial, record in enumerate(self._records(start, self.count), start + 1):
            if not serial % _STEP:
                progress()
            if not record:
                torn_at, last_bad = torn_at or serial, serial
            if torn_at and (serial <= known or record[SIZE : SIZE + 4] == _FIRST):
                start, torn_at = last_bad, 0
        return start, torn_at - 1 if torn_at else self.count

    def _records(self, start: int, stop: int) -> Iterator[bytes]:
        """Yield nothing but sound records, and an empty one for each that is not."""
        for first in range(start, stop, _STEP):
            size = (min(stop, first + _STEP) - first) * RECORD
            try:
                data = os.pread(self.fd, size, first * RECORD)
            except OSError:
                data = b""
            for serial, record in enumerate(split(data.ljust(size, b"\0"), RECORD), first + 1):
                is_in_place = int.from_bytes(record[SIZE - 4 : SIZE], "little") == serial
                yield record if is_in_place and is_sealed(record) else b""
