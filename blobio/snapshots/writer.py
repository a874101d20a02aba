"""Restoring a batch of files and links into folders that exist.

Each is made as a draft, and takes its name only once it is synced. So a crash leaves none half
there, and the next restore goes on with the drafts.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from blobio.blob import SMALL
from blobio.errors import BlobioError, Conflict, Failure, Refused, VerificationError
from blobio.snapshots.attributes import has_attributes, set_attributes, set_link_attributes
from blobio.snapshots.content import has_content, has_span, write_sparsely
from blobio.snapshots.cursor import Cursor
from blobio.snapshots.format import FILE, BadSnapshot, Entry, Span
from blobio.snapshots.reader import Snapshot, chunk_bytes
from blobio.snapshots.results import Problem, failed
from blobio.unix.disk import OPEN_FILE, Descriptor, Disk
from blobio.unix.parallel import batched

if TYPE_CHECKING:
    from blobio.transport.base import Transport

OF_ONE_PATH = (OSError, Refused, VerificationError, BadSnapshot)
DRAFT_PREFIX, DRAFT_SUFFIX = ".blobio-restore-", ".part"

_CREATE = os.O_RDWR | os.O_CREAT | os.O_EXCL
_CHUNKS_AT_ONCE = 2048
_WRITE_BACK = 16 << 20


def in_the_way() -> Conflict:
    return Conflict("something else is there; --overwrite replaces it")


def not_restored(path: str, error: Failure) -> Problem:
    """A full disk would fail every later path too, so it ends the restore."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
        raise BlobioError(f"{path}: {error.strerror}; mend that, and restore again to go on")
    return failed(path, error, "not restored")


def draft_prefix(snapshot: Snapshot) -> str:
    """A snapshot cannot hold its own digest, so none of its entries is named like its drafts."""
    return f"{DRAFT_PREFIX}{snapshot.udig[-24:]}-"


def draft_name(snapshot: Snapshot, name: str) -> str:
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()[:24]
    return f"{draft_prefix(snapshot)}{digest}{DRAFT_SUFFIX}"


@dataclass
class Outcome:
    written: int = 0
    unchanged: int = 0
    bytes_fetched: int = 0
    problems: list[Problem] = field(default_factory=list)

    def note_refusal(self, path: str, refusal: OSError | None) -> None:
        if refusal:
            self.problems.append(failed(path, refusal, "restored, but not its owner, mode or time"))


@dataclass(slots=True)
class _Draft:
    path: str
    entry: Entry
    name: str
    replaces: bool
    fd: int = -1
    is_resumed: bool = False
    has_failed: bool = False
    end: int = 0  # of what has been written


class Writer:
    def __init__(
        self,
        transport: Transport,
        snapshot: Snapshot,
        cursor: Cursor,
        overwrite: bool,
        advance: Callable[[int], None],
    ) -> None:
        self._transport = transport
        self._snapshot = snapshot
        self._cursor = cursor
        self._overwrite = overwrite
        self._advance = advance
        self._outcome = Outcome()
        self._drafts: list[_Draft] = []
        self._fds: list[int] = []
        self._sources: dict[tuple[str, str, int], os.stat_result | None] = {}

    def write(self, batch: list[tuple[str, Entry]]) -> Outcome:
        """A file with a `target` is linked to that path, if that has the right bytes."""
        try:
            self._snapshot.read_ahead(entry for _, entry in batch)
            for path, entry in batch:
                try:
                    self._begin(path, entry)
                except OF_ONE_PATH as error:
                    self._outcome.problems.append(not_restored(path, error))
            for chunks in batched(self._lacking(), _CHUNKS_AT_ONCE):
                self._fetch(chunks)
            self._for_each_draft(self._complete)
            Disk().sync_all(self._fds)
            self._for_each_draft(self._publish)
        except BaseException:
            for draft in self._drafts:  # only those that have something are worth resuming
                if not (draft.end or draft.entry.is_node):
                    self._discard(draft)
            raise
        finally:
            for fd in self._fds:
                os.close(fd)
        self._advance(sum(entry.size for _, entry in batch if entry.size <= SMALL))
        return self._outcome

    def _for_each_draft(self, step: Callable[[_Draft], None]) -> None:
        for draft in self._drafts:
            try:
                if not draft.has_failed:
                    step(draft)
            except OSError as error:
                self._fail(draft, error)

    def _fail(self, draft: _Draft, error: Failure) -> None:
        self._outcome.problems.append(not_restored(draft.path, error))
        self._discard(draft)

    def _discard(self, draft: _Draft) -> None:
        draft.has_failed = True
        with contextlib.suppress(OSError):
            os.unlink(draft.name, dir_fd=self._cursor.place(draft.path)[0])

    def _begin(self, path: str, entry: Entry) -> None:
        source = None
        if entry.kind == FILE and entry.target:
            if (key := (entry.target, entry.udig, entry.size)) not in self._sources:
                self._sources[key] = self._link_source(entry)
            source = self._sources[key]
        folder, name = self._cursor.place(path)
        replaces = _exists(folder, name)
        draft = _Draft(path, entry, draft_name(self._snapshot, name), replaces)
        if replaces and self._keeps(path, entry, source):
            self._outcome.unchanged += 1
            self._advance_large(entry, entry.size)
            return
        if entry.kind != FILE:
            _remove(folder, draft.name)
            os.symlink(entry.target, draft.name, dir_fd=folder)
        elif not (source and self._link(folder, draft)):
            self._open_draft(folder, draft)
        self._drafts.append(draft)

    def _link_source(self, entry: Entry) -> os.stat_result | None:
        with contextlib.suppress(OSError):
            folder, name = self._cursor.place(entry.target)
            if stat.S_ISREG((status := os.lstat(name, dir_fd=folder)).st_mode):
                with Descriptor(os.open(name, OPEN_FILE, dir_fd=folder)) as file:
                    return status if has_content(self._snapshot, file.fd, entry) else None
        return None

    def _link(self, folder: int, draft: _Draft) -> bool:
        _remove(folder, draft.name)
        with Cursor(self._cursor.top) as other:
            try:
                source, name = other.place(draft.entry.target)
                os.link(
                    name, draft.name, src_dir_fd=source, dst_dir_fd=folder, follow_symlinks=False
                )
            except OSError as error:
                why = f"restored as a copy, and not as a hard link: {error.strerror}"
                self._outcome.problems.append(Problem(draft.path, why))
                return False
        self._advance_large(draft.entry, draft.entry.size)
        return True

    def _keeps(self, path: str, entry: Entry, source: os.stat_result | None) -> bool:
        """May what is there stay? If it must but is wrong, raise."""
        folder, name = self._cursor.place(path)
        status = os.lstat(name, dir_fd=folder)
        if source and os.path.samestat(source, status):
            return True
        if entry.kind == FILE and stat.S_ISREG(status.st_mode) and status.st_size == entry.size:
            try:
                self._fds.append(fd := os.open(name, OPEN_FILE, dir_fd=folder))
            except PermissionError:
                if self._overwrite:
                    return False
                raise
            if has_content(self._snapshot, fd, entry):
                if source or has_attributes(status, entry):
                    return not source
                if status.st_nlink == 1:  # or another link, perhaps outside, would change too
                    self._outcome.note_refusal(path, set_attributes(fd, entry))
                return status.st_nlink == 1
            os.close(self._fds.pop())
        is_link = entry.kind != FILE and stat.S_ISLNK(status.st_mode)
        if is_link and os.readlink(name, dir_fd=folder) == entry.target:
            return has_attributes(status, entry)
        if not self._overwrite:
            raise in_the_way()
        if stat.S_ISDIR(status.st_mode):
            try:
                os.rmdir(name, dir_fd=folder)
            except OSError:
                raise Conflict("a folder is there, which is not empty; move it away") from None
        return False

    def _open_draft(self, folder: int, draft: _Draft) -> None:
        try:
            draft.fd = os.open(draft.name, _CREATE, 0o600, dir_fd=folder)
        except FileExistsError:
            left = os.lstat(draft.name, dir_fd=folder)
            ours = stat.S_IFREG | 0o600, 1, os.geteuid()
            draft.is_resumed = (left.st_mode, left.st_nlink, left.st_uid) == ours
            if not draft.is_resumed:
                os.unlink(draft.name, dir_fd=folder)
            flags = os.O_RDWR | os.O_NOFOLLOW if draft.is_resumed else _CREATE
            draft.fd = os.open(draft.name, flags, 0o600, dir_fd=folder)
        self._fds.append(draft.fd)

    def _lacking(self) -> Iterator[tuple[_Draft, int, Span]]:
        for draft in self._drafts:
            entry = draft.entry
            if draft.fd < 0 or not (entry.size or draft.is_resumed):
                continue
            if not (entry.is_node or draft.is_resumed):
                yield draft, 0, Span(entry.udig, entry.size)
                continue
            try:
                yield from self._lacking_spans(draft)
            except OF_ONE_PATH as error:
                self._fail(draft, error)

    def _lacking_spans(self, draft: _Draft) -> Iterator[tuple[_Draft, int, Span]]:
        """A draft is kept up to its first wrong span."""
        os.ftruncate(draft.fd, draft.entry.size)
        for offset, span in self._snapshot.spans(draft.entry):
            if draft.has_failed:
                return
            if draft.is_resumed and not has_span(draft.fd, offset, span):
                draft.is_resumed = False
                os.ftruncate(draft.fd, offset)
            if span.udig and not draft.is_resumed:
                yield draft, offset, span
            else:
                self._advance_large(draft.entry, span.size)

    def _fetch(self, chunks: list[tuple[_Draft, int, Span]]) -> None:
        blobs = self._transport.open_many([span.udig for _, _, span in chunks])
        for (draft, offset, span), blob in zip(chunks, blobs, strict=True):
            if draft.has_failed:
                continue
            try:
                if isinstance(blob, BlobioError):
                    raise blob
                draft.end = write_sparsely(draft.fd, chunk_bytes(span, blob), offset)
                if (offset + span.size) // _WRITE_BACK > offset // _WRITE_BACK:
                    os.posix_fadvise(draft.fd, 0, offset, os.POSIX_FADV_DONTNEED)  # starts the disk
            except OF_ONE_PATH as error:
                self._fail(draft, error)
                continue
            self._outcome.bytes_fetched += span.size
            self._advance_large(draft.entry, span.size)

    def _advance_large(self, entry: Entry, size: int) -> None:
        """Small files are counted together, at the end of the batch."""
        if entry.size > SMALL:
            self._advance(size)

    def _complete(self, draft: _Draft) -> None:
        entry, refusal = draft.entry, None
        if draft.fd >= 0:
            if draft.end != entry.size:
                os.ftruncate(draft.fd, entry.size)
            refusal = set_attributes(draft.fd, entry)
        elif entry.kind != FILE:
            folder = self._cursor.place(draft.path)[0]
            refusal = set_link_attributes(folder, draft.name, entry)
            self._fds.append(os.dup(folder))
        self._outcome.note_refusal(draft.path, refusal)

    def _publish(self, draft: _Draft) -> None:
        folder, name = self._cursor.place(draft.path)
        if not (draft.replaces or self._overwrite) and _exists(folder, name):  # it came meanwhile
            self._fail(draft, in_the_way())
            return
        os.rename(draft.name, name, src_dir_fd=folder, dst_dir_fd=folder)
        self._outcome.written += 1


def _exists(folder: int, name: str) -> bool:
    return os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False)


def _remove(folder: int, name: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)
