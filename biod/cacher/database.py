"""A generation of the cacher's files, and the switch from one to the next.

data/cacher/N holds bcdb_data, bcdb_index, and bcdb_log, which lists the entries in the order that
they were written. One rename of the link `current` moves all three on.
"""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator, Sequence

from biod.cacher.index import Index, create_index
from blobio.cacher.packets import ENTRY, generation_folder
from blobio.unix.disk import Disk, names_in, remove, write_all


class Generation:
    def __init__(self, root: str, number: int, disk: Disk) -> None:
        self.number = number
        self.folder = generation_folder(root, number)
        self.disk = disk
        self.index = Index(f"{self.folder}/bcdb_index", disk)
        self.data = os.open(f"{self.folder}/bcdb_data", os.O_RDWR)
        self._log = os.open(f"{self.folder}/bcdb_log", os.O_RDWR)
        self.data_end = os.lseek(self.data, 0, os.SEEK_END)
        self.writes = os.fstat(self._log).st_size // ENTRY.size

    @property
    def size(self) -> int:
        return self.data_end + self.index.size + self.writes * ENTRY.size

    def append(self, data: bytes | memoryview) -> None:
        write_all(self.data, data)
        self.data_end += len(data)

    def cut_back(self, end: int) -> None:
        """Drop the bytes of a write that failed. No entry has named them."""
        self.data_end = os.lseek(self.data, end, os.SEEK_SET)
        os.ftruncate(self.data, end)

    def commit(self, entries: Sequence[bytes]) -> None:
        os.lseek(self._log, self.writes * ENTRY.size, os.SEEK_SET)
        write_all(self._log, b"".join(entries))
        self.writes += len(entries)
        self.disk.sync_all([self.data, self._log])
        self.index.add(entries)

    def live_entries(self, first: int, last: int) -> Iterator[tuple[int, bytes, int, int]]:
        """Yield those of these writes that the index still names."""
        logged = os.pread(self._log, (last - first) * ENTRY.size, first * ENTRY.size)
        entries = [logged[at : at + ENTRY.size] for at in range(0, len(logged), ENTRY.size)]
        places = self.index.look_up(b"".join(entry[4:16] for entry in entries))
        for entry, place in zip(entries, places, strict=True):
            if place == entry[:4] + entry[16:] and any(place[:4]):
                yield ENTRY.unpack(entry)

    def sync_with(self, disk: Disk) -> None:
        disk.sync_all([self.data, self._log, self.index.fd])

    def close(self) -> None:
        self.index.close()
        os.close(self.data)
        os.close(self._log)


class Database:
    """The caller holds the lock of data/cacher."""

    def __init__(self, root: str, disk: Disk) -> None:
        self._root = root
        self._folder = f"{root}/data/cacher"
        self.disk = disk
        try:
            number = int(os.readlink(f"{self._folder}/current"))
        except FileNotFoundError:
            self.current = self.begin_next(0)
            self.switch_to(self.current)
        else:
            self.current = Generation(root, number, disk)
        if not os.path.lexists(f"{self._folder}/bcdb_data"):
            os.symlink("current/bcdb_data", f"{self._folder}/bcdb_data")
        self.remove_others()

    def begin_next(self, expected_keys: int) -> Generation:
        """Its writes are not synced until the switch. No number is ever used twice."""
        taken = [int(name) for name in names_in(self._folder) if name.isdecimal()]
        number = max(time.time_ns() // 1000, max(taken, default=0) + 1)
        folder = generation_folder(self._root, number)
        self.disk.make_folder(folder)
        for name in ("bcdb_data", "bcdb_log"):
            os.close(self.disk.create(f"{folder}/{name}", mode=0o644))
        create_index(f"{folder}/bcdb_index", self.disk, expected_keys)
        return Generation(self._root, number, Disk(sync=False))

    def switch_to(self, generation: Generation) -> None:
        generation.sync_with(self.disk)
        generation.disk = generation.index.disk = self.disk
        link = f"{self._folder}/next"
        remove(link)
        os.symlink(str(generation.number), link)
        for folder in (generation.folder, self._folder):
            self.disk.sync_folder(folder)
        os.rename(link, f"{self._folder}/current")
        self.current = generation
        self.disk.sync_folder(self._folder)

    def remove_others(self) -> None:
        for name in names_in(self._folder):
            if name.isdecimal() and int(name) != self.current.number:
                shutil.rmtree(f"{self._folder}/{name}", ignore_errors=True)
