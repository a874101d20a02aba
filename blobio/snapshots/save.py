"""Saving a folder under a name.

This process walks the folder and writes its nodes. Workers read the files that have changed.
"""

from __future__ import annotations

import contextlib
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from blobio.blob import SMALL
from blobio.errors import BlobioError, NotFound, TooLarge, UsageError
from blobio.snapshots.chunker import read_file
from blobio.snapshots.cursor import Cursor
from blobio.snapshots.format import FOLDER, MAX_ENTRIES, Entry
from blobio.snapshots.pager import FolderPager, Store, write_top
from blobio.snapshots.results import Problem, Report, Saved
from blobio.snapshots.scan import entry_of, exclusion, scan
from blobio.snapshots.scratch import DiskMap
from blobio.snapshots.stat_cache import Stamp, StatCache, cache_folder, stamp_of
from blobio.snapshots.uploader import Uploader
from blobio.snapshots.versions import check_new_name
from blobio.unix import disk
from blobio.unix.parallel import parallel_map

if TYPE_CHECKING:
    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 512, 7 << 20
_ATTEMPTS = 8

# A depth, a path, and the entry and stamp if they are known; of a hard link, its inode too
Found = tuple[int, str, Entry | None, Stamp | None, bytes]
Sent = tuple[tuple[object, ...] | None, Stamp | None, Problem | None]  # a plain tuple pickles fast
_TO_READ: Stamp = (-1, -1, -1, -1)


@dataclass
class Save:
    """`service` tells this service's stat cache from another's."""

    transport: Transport
    service: str
    algorithm: str
    report: Report
    exclude: Sequence[str] = ()
    reread: bool = False
    jobs: int = 1
    advance: Callable[[int], None] = lambda _: None

    def run(self, folder: str, name: str) -> Saved:
        check_new_name(name)
        if os.path.exists(folder) and not os.path.isdir(folder):
            raise UsageError(f"{folder} is not a folder; save the one that it is in, or `put` it")
        is_excluded, pin = exclusion(self.exclude, folder), os.urandom(16).hex()
        identity = f"{self.service} {self.algorithm} {os.path.realpath(folder)}"
        bytes_read = bytes_sent = 0
        with disk.Descriptor(os.open(folder, disk.FOLDER)) as top, DiskMap() as reported:
            self.transport.hold(pin, [])
            self._refuse_own_root(folder, pin)
            save = replace(self, report=_once(self.report, reported))
            for attempt in itertools.count(1):
                is_trusted = attempt == 1 and not self.reread
                with StatCache(identity, is_trusted) as cache, DiskMap() as links:
                    walk = _Walk(save, top.fd, pin, cache, links)
                    udig, whole = walk.run(is_excluded)
                    bytes_read += walk.bytes_read
                    bytes_sent += walk.bytes_sent
                    try:
                        version = self.transport.catalog().set(name, udig)
                    except NotFound:  # pruned since the cache was written, or the pin has lapsed
                        if attempt == _ATTEMPTS:
                            raise
                    else:
                        cache.commit()
                        break
        with contextlib.suppress(BlobioError):  # it lapses by itself
            self.transport.release(pin)
        if cache.failure:
            why = f"cannot keep the stat cache ({cache.failure.strerror})"
            self.report(Problem(cache_folder(), f"{why}, so the next save reads every file"))
        return Saved(version, whole.entries, whole.size, bytes_read, bytes_sent)

    def _refuse_own_root(self, folder: str, pin: str) -> None:
        """A root may be a project's folder too, so its other folders can be saved."""
        path, below = os.path.realpath(folder), ""
        while not (is_root := os.path.exists(f"{path}/data/pins/{pin}")) and path != "/":
            path, below = os.path.split(path)
        if is_root and below in ("", "data", "spool"):
            self.transport.release(pin)
            raise UsageError(
                f"{folder} is in the root that it would be saved to; use `blobio sync`"
            )


def _once(report: Report, reported: DiskMap) -> Report:
    """A second pass meets the same problems."""

    def report_once(problem: Problem) -> None:
        if not reported.get(key := os.fsencode(f"{problem.path}\0{problem.reason}")):
            reported.put(key, True)
            report(problem)

    return report_once


class _Walk:
    """One pass over the folder."""

    def __init__(self, save: Save, top: int, pin: str, cache: StatCache, links: DiskMap) -> None:
        self.bytes_read = self.bytes_sent = 0
        self._save = save
        self._top = top
        self._pin = pin
        self._cache = cache
        self._links = links  # by inode: the entry that its later links get, or () before that
        self._cache_status = None if cache.failure else os.stat(cache_folder())
        self._batches: deque[list[Found]] = deque()

    def run(self, is_excluded: Callable[[str], bool] | None) -> tuple[str, Entry]:
        save, nodes = self._save, self._new_uploader()
        tree = _Tree(nodes.store, entry_of(".", os.fstat(self._top), kind=FOLDER))
        nodes.is_stored = self._cache.note_node
        tasks = self._tasks(is_excluded)
        for paths in tasks:  # no worker is started until there is something to read
            if paths:
                tasks = itertools.chain([paths], tasks)
                break
            self._assemble(tree, self._batches.popleft(), iter(()))
        results = parallel_map(self._read, tasks, save.jobs, save.advance)
        with contextlib.closing(results):
            for reads, bytes_sent in results:
                self.bytes_sent += bytes_sent
                self._assemble(tree, self._batches.popleft(), iter(reads))
        if (whole := tree.finish()).entries > MAX_ENTRIES:
            raise TooLarge(f"a snapshot may have {MAX_ENTRIES:,} entries; save the folder in parts")
        udig = write_top(nodes.store, whole)
        nodes.flush()
        self.bytes_sent += nodes.bytes_sent
        return udig, whole

    def _new_uploader(self) -> Uploader:
        return Uploader(self._save.transport, self._pin, self._save.algorithm)

    def _excuse(self, folder: int, status: os.stat_result) -> str:
        if self._cache_status and os.path.samestat(status, self._cache_status):
            return "the stat cache"
        # The pin's file gives the root away, whether it is a server's or an fs: one.
        is_root = os.access(f"data/pins/{self._pin}", os.F_OK, dir_fd=folder)
        return "the root that is being saved to" if is_root else ""

    def _tasks(self, is_excluded: Callable[[str], bool] | None) -> Iterator[list[str]]:
        """Yield the paths to read of each batch, and queue the batch."""
        batch: list[Found] = []
        paths, size, find = [], 0, self._cache.find
        for depth, path, name, status, entry in scan(
            self._top, is_excluded, self._excuse, self._save.report
        ):
            stamp, inode = None, b""
            if entry is None:
                stamp = stamp_of(status)
                if status.st_nlink > 1:
                    inode = b"%d %d %d %d" % (status.st_dev, *stamp[:3])
                if inode and self._is_later_link(inode):
                    stamp = None
                elif not status.st_size:
                    entry, stamp = entry_of(name, status), None
                elif record := find(path, stamp):
                    entry = entry_of(name, status, record[2], record[3])
                else:
                    paths.append(path)
                    size, stamp = size + status.st_size, _TO_READ
            batch.append((depth, path, entry, stamp, inode))
            if len(batch) == _BATCH or size >= _BATCH_BYTES:
                self._batches.append(batch)
                yield paths
                batch, paths, size = [], [], 0
        self._batches.append(batch)
        yield paths

    def _is_later_link(self, inode: bytes) -> bool:
        if is_first := self._links.get(inode) is None:
            self._links.put(inode, ())
        return not is_first

    def _read(self, paths: list[str], advance: Callable[[int], None]) -> tuple[list[Sent], int]:
        uploader = self._new_uploader()
        with Cursor(self._top) as cursor:
            reads = [read_file(cursor, path, uploader.store, advance) for path in paths]
        uploader.flush()
        if paths:
            advance(sum(entry.size for entry, _, _ in reads if entry and entry.size <= SMALL))
        plain: list[Sent] = [
            (entry and entry[:], stamp, problem) for entry, stamp, problem in reads
        ]
        return plain, uploader.bytes_sent

    def _assemble(self, tree: _Tree, batch: list[Found], reads: Iterator[Sent]) -> None:
        for depth, path, entry, stamp, inode in batch:
            if stamp is _TO_READ:
                entry, stamp = self._accept(next(reads))
            elif entry is None and (first := self._links.get(inode)):
                entry, inode = Entry(path.rpartition("/")[2], *first), b""
            elif entry is None:  # the first link could not be read
                (read,), bytes_sent = self._read([path], self._save.advance)
                self.bytes_sent += bytes_sent
                entry, stamp = self._accept(read)
            if entry is None:
                continue
            if inode:
                self._links.put(inode, entry._replace(target=path)[1:])
            if stamp:
                self._cache.add((path, stamp, entry.udig, entry.is_node))
            tree.add(depth, entry)

    def _accept(self, read: Sent) -> tuple[Entry | None, Stamp | None]:
        fields, stamp, problem = read
        entry = tuple.__new__(Entry, fields) if fields else None
        if problem:
            self._save.report(problem)
        self.bytes_read += entry.size if entry else 0
        return entry, stamp


class _Tree:
    """Writes the nodes of folders, from entries that come in the order of a walk."""

    def __init__(self, store: Store, top: Entry) -> None:
        self._store = store
        self._open = [(top, FolderPager(store))]

    def add(self, depth: int, entry: Entry) -> None:
        while len(self._open) > depth:
            self._leave()
        if entry.kind == FOLDER:
            self._open.append((entry, FolderPager(self._store)))
        else:
            self._open[-1][1].add(entry)

    def _leave(self) -> Entry:
        folder, pager = self._open.pop()
        page = pager.finish()
        folder = Entry(*folder[:6], page.size, page.entries, "", page.udig, True)
        if self._open:
            self._open[-1][1].add(folder)
        return folder

    def finish(self) -> Entry:
        while len(self._open) > 1:
            self._leave()
        return self._leave()
