"""bcdb_uses: when each entry was last written or looked up, in microseconds, by serial number.

It only orders eviction, so it is neither checked nor synced.
"""

from __future__ import annotations

import mmap
import os
import threading
import time
from collections.abc import Iterable

from biod.cacher.damage import Damage
from blobio.unix.disk import Disk


def now() -> int:
    return time.time_ns() // 1000


class Uses:
    def __init__(self, path: str, disk: Disk) -> None:
        self.path = path
        self.is_frozen = False  # a store to a mapping can kill the process, if the disk is full
        self._lock = threading.Lock()
        self.fd = disk.create(path, os.O_RDWR, 0o600)
        self._map: mmap.mmap | None = None
        self._times = memoryview(b"").cast("Q")

    @property
    def size(self) -> int:
        return self._times.nbytes

    def reach(self, serial: int) -> None:
        """Make room for the entries up to this one."""
        if serial >= len(self._times):
            size = (serial * 8 // mmap.PAGESIZE + 1) * mmap.PAGESIZE
            if (present := os.fstat(self.fd).st_size) < size:
                os.posix_fallocate(self.fd, present, size - present)
            with self._lock:
                self._times.release()
                try:
                    if self._map is None:
                        self._map = mmap.mmap(self.fd, size)
                    else:  # in place: a new mapping would fault every page in again
                        self._map.resize(size)
                finally:
                    self._times = memoryview(self._map or b"").cast("Q")

    def touch(self, serials: Iterable[int]) -> None:
        with self._lock:
            times, moment = self._checked(), now()
            for serial in () if self.is_frozen else serials:
                times[serial] = moment

    def restore(self, first: int, moments: Iterable[int]) -> None:
        times = self._checked()
        for serial, moment in enumerate(moments, first):
            times[serial] = moment

    def last_use(self, serial: int, entry_time: int) -> int:
        """A time that cannot be right gives way to that of the write."""
        moment, written = self._times[serial], entry_time * 1_000_000
        return moment if written <= moment <= now() else written

    def _checked(self) -> memoryview:
        if self._map is not None and self._map.size() < len(self._map):
            raise Damage(self.path)
        return self._times
