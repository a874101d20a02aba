"""Restoring a snapshot into a folder.

This process walks the snapshot and makes the folders. Workers write the files. Every path is
reached from the folder's descriptor, one name at a time, and no link is followed.
"""

from __future__ import annotations

import contextlib
import fcntl
import itertools
import os
import resource
import stat
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from blobio.errors import Conflict, Failure, UsageError
from blobio.files.folders import sync_above
from blobio.snapshots.attributes import has_attributes, set_attributes
from blobio.snapshots.cursor import Cursor
from blobio.snapshots.format import FILE, FOLDER, Entry
from blobio.snapshots.reader import Snapshot, split_path
from blobio.snapshots.results import Problem, Report, Restored
from blobio.snapshots.scratch import DiskMap
from blobio.snapshots.writer import (
    DRAFT_PREFIX,
    DRAFT_SUFFIX,
    Outcome,
    Writer,
    draft_prefix,
    in_the_way,
    not_restored,
)
from blobio.unix import disk
from blobio.unix.parallel import batched, parallel_map

if TYPE_CHECKING:
    from blobio.transport.base import Transport

Item = tuple[str, Entry]

_BATCH, _BATCH_BYTES = 900, 64 << 20


@dataclass
class Restore:
    transport: Transport
    snapshot: Snapshot
    report: Report
    overwrite: bool = False
    jobs: int = 1
    advance: Callable[[int], None] = lambda _: None

    def run(self, folder: str, path: str = "") -> Restored:
        """Restore all, or what is at `path`, to the same path below the folder."""
        parts = split_path(path)
        ways = ["/".join(parts[:depth]) for depth in range(1, len(parts) + 1)]
        wanted = self.snapshot.lookup(path)
        items = [(way, self.snapshot.lookup(way)) for way in ways]
        if not folder or (os.path.lexists(folder) and not os.path.isdir(folder)):
            raise UsageError(f"{folder!r} is not a folder; name one, or a place for a new one")
        parent = os.path.dirname(os.path.abspath(folder))
        disk.Disk().make_folders(parent)
        disk.Disk().make_folder(os.path.abspath(folder), 0o777 if parts else 0o700)
        with disk.Descriptor(os.open(folder, disk.FOLDER)) as top:
            with contextlib.suppress(OSError):  # a file system with no locks
                if not disk.try_lock(top.fd):
                    self.report(Problem("", "waiting for another restore into it to end"))
                    fcntl.flock(top.fd, fcntl.LOCK_EX)
            with Cursor(top.fd) as cursor, DiskMap() as stand_ins:
                walk = _Walk(self, cursor, stand_ins, "/".join(parts))
                walk.run(items, wanted)
        sync_above(folder)
        return walk.restored


def _batch_size() -> int:
    """Each file of a batch is open until the batch is synced."""
    return max(1, min(_BATCH, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2))


@dataclass
class _Batch:
    files: list[Item] = field(default_factory=list)
    links: list[Item] = field(default_factory=list)  # hard ones, made once their files are there
    folders: list[Item] = field(default_factory=list)  # those that it ends, the deepest first
    size: int = 0


class _Walk:
    def __init__(self, restore: Restore, cursor: Cursor, stand_ins: DiskMap, path: str) -> None:
        self.restored = Restored(0, 0, 0)
        self._restore = restore
        self._snapshot = restore.snapshot
        self._cursor = cursor
        self._stand_ins = stand_ins  # for each file outside `path`, its first link inside
        self._path = path
        self._batches: deque[_Batch] = deque()
        self._open: list[Item] = []
        self._passed: list[str] = []  # folders that are written in, but keep their attributes
        self._has_entered = True

    def run(self, ways: list[Item], wanted: Entry) -> None:
        restore = self._restore
        self._prepare("", is_wanted=not self._path and self._is_all_ours())
        items: Iterable[Item] = itertools.takewhile(lambda _: self._has_entered, ways)
        if wanted.kind == FOLDER:
            items = itertools.chain(items, self._below())
        results = parallel_map(self._write, self._tasks(items), restore.jobs, restore.advance)
        ended: list[Item] = []
        with contextlib.closing(results):
            for outcome in results:
                batch = self._batches.popleft()
                self._count(outcome)
                if batch.links:
                    self._count(self._write(batch.links, restore.advance))
                ended += batch.folders
                if len(ended) >= _BATCH:
                    self._finish(ended)
                    ended = []
        self._finish(ended)
        for path in self._passed:
            os.fsync(self._cursor.folder(path))

    def _is_all_ours(self) -> bool:
        """Another user's folder, or one with other files in it, keeps its own mode and owner."""
        if os.geteuid() not in (0, os.fstat(self._cursor.top).st_uid):
            return False
        with os.scandir(self._cursor.top) as listing:
            for each in itertools.islice(listing, 1000):
                if not (each.name.startswith(DRAFT_PREFIX) or self._snapshot.find(each.name)):
                    return False
        return True

    def _below(self) -> Iterator[Item]:
        if self._has_entered:
            yield from self._snapshot.walk(self._path, lambda *_: self._has_entered, self._fail)

    def _fail(self, path: str, error: Failure) -> None:
        self._restore.report(not_restored(path, error))

    def _tasks(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        """Yield the files of each batch, and queue the batch."""
        batch, most = _Batch(), _batch_size()
        for count, (path, entry) in enumerate(items, 1):
            while self._open and self._open[-1][0] and not path.startswith(f"{self._open[-1][0]}/"):
                batch.folders.append(self._open.pop())
            if entry.kind == FOLDER:
                self._has_entered = self._enter(path, entry)
            elif entry.kind == FILE and entry.target and (source := self._source_of(path, entry)):
                batch.links.append((path, entry._replace(target=source)))
            else:
                is_link = entry.kind == FILE and entry.target
                batch.files.append((path, entry._replace(target="") if is_link else entry))
                batch.size += entry.size
            if count % most == 0 or batch.size >= _BATCH_BYTES:
                self._batches.append(batch)
                yield batch.files
                batch = _Batch()
        batch.folders += reversed(self._open)
        self._batches.append(batch)
        yield batch.files

    def _source_of(self, path: str, link: Entry) -> str:
        if not self._path or link.target.startswith(f"{self._path}/"):
            return link.target
        source: str | None = self._stand_ins.get(key := os.fsencode(link.target))
        if source is None:
            self._stand_ins.put(key, path)
        return source or ""

    def _enter(self, path: str, entry: Entry) -> bool:
        try:
            folder, name = self._cursor.place(path)
            try:
                os.mkdir(name, 0o700, dir_fd=folder)
            except FileExistsError:
                if stat.S_ISDIR(os.lstat(name, dir_fd=folder).st_mode):
                    # One that only lies on the way to the wanted path is left as it is.
                    self._prepare(path, not self._path.startswith(f"{path}/"), entry)
                    return True
                if not self._restore.overwrite:
                    raise in_the_way() from None
                os.unlink(name, dir_fd=folder)
                os.mkdir(name, 0o700, dir_fd=folder)
        except (OSError, Conflict) as error:
            self._fail(path, error)
            return False
        self._open.append((path, entry))
        return True

    def _prepare(self, path: str, is_wanted: bool, entry: Entry | None = None) -> None:
        """Make a folder that exists writable, and clear it of other snapshots' drafts."""
        folder, ours = self._cursor.folder(path), draft_prefix(self._snapshot)
        if not is_wanted:
            self._passed.append(path)
        else:
            self._open.append((path, entry or self._snapshot.top))
            if (mode := os.fstat(folder).st_mode) & 0o700 != 0o700:
                with contextlib.suppress(PermissionError):
                    os.fchmod(folder, mode | 0o700)
        with os.scandir(folder) as listing:
            for name in (each.name for each in listing if each.name.startswith(DRAFT_PREFIX)):
                is_stale = name.endswith(DRAFT_SUFFIX) and not name.startswith(ours)
                if is_stale and not self._snapshot.find(f"{path}/{name}"):
                    with contextlib.suppress(OSError):
                        os.unlink(name, dir_fd=folder)

    def _write(self, files: list[Item], advance: Callable[[int], None]) -> Outcome:
        restore = self._restore
        with Cursor(self._cursor.top) as cursor:
            writer = Writer(restore.transport, self._snapshot, cursor, restore.overwrite, advance)
            return writer.write(files)

    def _finish(self, folders: list[Item]) -> None:
        """Give folders their attributes, now that nothing more is written in them, and sync."""
        outcome = Outcome()
        for some in batched(folders, _batch_size()):
            with contextlib.ExitStack() as held:
                fds = []
                for path, entry in some:
                    try:
                        fds.append(fd := os.dup(self._cursor.folder(path)))
                        held.callback(os.close, fd)
                        if not has_attributes(os.fstat(fd), entry):
                            outcome.note_refusal(path or ".", set_attributes(fd, entry))
                    except OSError as error:
                        self._fail(path, error)
                disk.Disk().sync_all(fds)
        self._count(outcome)

    def _count(self, outcome: Outcome) -> None:
        written, unchanged, fetched = self.restored
        self.restored = Restored(
            written + outcome.written,
            unchanged + outcome.unchanged,
            fetched + outcome.bytes_fetched,
        )
        for problem in outcome.problems:
            self._restore.report(problem)
