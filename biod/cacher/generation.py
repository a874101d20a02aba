"""One generation of the cacher's files: the values, the log, the index and the uses."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from biod.cacher.damage import Restart
from biod.cacher.entries import OVERHEAD, SIZE, Draft
from biod.cacher.entry_log import EntryLog
from biod.cacher.index import Index
from biod.cacher.uses import Uses
from blobio.cacher.packets import ENTRY, KEY_SIZE
from blobio.unix.disk import Disk, still_names, write_at

DATA, LOG, INDEX, USES = "bcdb_data", "bcdb_log", "bcdb_index", "bcdb_uses"
_OVERLAP_FROM = 128  # entries: enough work for the index to be worth doing while the disk syncs


class Generation:
    def __init__(self, folder: str, number: int, disk: Disk) -> None:
        self.number = number
        self.folder = folder
        self.disk = disk
        self.staged: list[Draft] = []  # for the next commit; their values are appended
        with contextlib.ExitStack() as files:
            self.index = Index(f"{folder}/{INDEX}", disk)
            files.callback(os.close, self.index.fd)
            self.log = EntryLog(f"{folder}/{LOG}", disk)
            files.callback(os.close, self.log.fd)
            self.uses = Uses(f"{folder}/{USES}", disk)
            files.callback(os.close, self.uses.fd)
            self.data = disk.create(f"{folder}/{DATA}", os.O_RDWR, 0o644)
            files.callback(os.close, self.data)
            self.uses.reach(max(self.log.count, self.index.header.applied))
            self._files = files.pop_all()
        self.data_end = os.fstat(self.data).st_size

    @property
    def size(self) -> int:
        bookkeeping = self.index.size + self.log.size + self.uses.size
        return self.data_end + bookkeeping + len(self.staged) * OVERHEAD

    def append(self, data: bytes | memoryview) -> None:
        write_at(self.data, data, self.data_end)
        self.data_end += len(data)

    def cut_back(self, end: int) -> None:
        """Drop the bytes of a write that failed. No entry has named them."""
        self.data_end = end
        os.ftruncate(self.data, end)

    def commit(self, last_uses: Sequence[int] = ()) -> None:
        """Make the staged entries durable, after their values, and then let lookups see them."""
        drafts, self.staged = self.staged, []
        if not drafts:
            return
        serials = range(self.log.count + 1, self.log.count + 1 + len(drafts))
        entries = [ENTRY.pack(*draft, n) for draft, n in zip(drafts, serials, strict=True)]
        self.uses.reach(serials[-1])
        if len(entries) < _OVERLAP_FROM:
            change = self.index.prepare(entries)
            self.disk.sync_all([self.data])
        else:
            with ThreadPoolExecutor(1) as syncer:
                synced = syncer.submit(self.disk.sync_all, [self.data])
                change = self.index.prepare(entries)
                synced.result()
        self.log.append(entries, self.disk)
        if last_uses:
            self.uses.restore(serials[0], last_uses)
        else:
            self.uses.touch(serials)
        self.index.add(change, self.log.count)

    def use(self, keys: bytes) -> bytes:
        """Return the entries of the packed keys, and count this as a use of them."""
        entries = b"".join(self.index.look_up(keys))
        words = SIZE // 4  # the last is the serial number, which is 0 and harmless for a miss
        self.uses.touch(memoryview(entries).cast("I")[words - 1 :: words])
        return entries

    def history(self, start: int, stop: int) -> list[tuple[bytes, bool]]:
        """Return a part of the log: each entry, and whether it is still its key's."""
        logged = self.log.read(start, stop)
        latest = self.index.look_up(b"".join(entry[:KEY_SIZE] for entry in logged))
        return [(entry, entry == other) for entry, other in zip(logged, latest, strict=True)]

    def checkpoint(self) -> None:
        if self.index.header.synced != self.index.header.applied:
            self.index.checkpoint(self.disk)

    def move_to(self, folder: str, disk: Disk) -> None:
        """Make a draft durable and give it its name. From now on each commit is synced."""
        disk.sync_all([self.data, self.log.fd])
        self.index.checkpoint(disk)
        disk.sync_all([self.index.fd])
        disk.sync_folder(self.folder)
        os.rename(self.folder, folder)
        self.folder, self.disk = folder, disk
        self.index.path, self.log.path = f"{folder}/{INDEX}", f"{folder}/{LOG}"
        self.uses.path = f"{folder}/{USES}"

    def check_files(self) -> None:
        """Notice a file that has been removed, replaced or cut while open."""
        for name, fd, size in (
            (DATA, self.data, self.data_end),
            (LOG, self.log.fd, self.log.size),
            (INDEX, self.index.fd, self.index.size),
            (USES, self.uses.fd, self.uses.size),
        ):
            path = f"{self.folder}/{name}"
            if not still_names(path, fd) or os.fstat(fd).st_size < size:
                raise Restart(f"{path} has been removed or cut")

    def close(self) -> None:
        """Lookups under way go on, on the mappings."""
        self._files.close()
