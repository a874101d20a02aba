"""blobio get --into: a listing turned back into files."""

from __future__ import annotations

import os
import stat
from itertools import chain, islice

from blobio.blob import CHUNK, Blob, verified
from blobio.cli.command import open_input, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import OK, report, say
from blobio.errors import BlobioError, Refused, UsageError, VerificationError
from blobio.files.folders import open_inside, parts_inside, sync_above, sync_inside
from blobio.files.listing import read_listing
from blobio.files.output import Draft, sweep_drafts
from blobio.transport.digests import resolve_many
from blobio.unix.disk import FOLDER, OPEN_FILE, Descriptor, Disk
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Callable, Iterable, Iterator
    from io import BufferedReader

    from blobio.transport.base import Transport

    Entry = tuple[str, str]
    Failure = tuple[str, BlobioError | OSError]

_BATCH = 96  # each file holds two descriptors until its batch is synced
_FOLDERS_REMEMBERED = 50_000


def restore(options: Namespace, listing: str) -> int:
    with open_input(listing) as file, transport_for(options) as transport:
        if file.isatty():
            raise UsageError("--into needs a listing: name a file with the output of `blobio put`")
        name = "the listing" if listing == "-" else listing
        return _Restore(transport, options.into).run(file, name, options.jobs or cores())


class _Restore:
    def __init__(self, transport: Transport, into: str) -> None:
        self._transport = transport
        self._into = into
        self._top = -1
        self._status = OK
        self._swept: set[tuple[str, ...]] = set()
        self._counts_files = False

    def run(self, listing: BufferedReader, name: str, jobs: int) -> int:
        unresolved = batched(self._entries(listing, name), _BATCH)
        batches: Iterator[list[Entry]] = filter(None, map(self._resolved, unresolved))
        progress = Progress("get")
        if progress.is_wanted:
            batches, total = self._measured(batches)
            progress = Progress("get", total, " files" if self._counts_files else "B")
        if not (first := list(islice(batches, 1))):
            if self._status != OK:  # it was no listing, so DIR is not made
                return self._status
            say("the listing is empty, so there is nothing to restore")
        Disk().make_folders(os.path.abspath(self._into))
        with progress, Descriptor(os.open(self._into, FOLDER)) as top:
            self._top = top.fd
            tasks = map(self._swept_for, chain(first, batches))
            for failures in parallel_map(self._restore, tasks, jobs, progress.advance):
                for path, error in failures:
                    self._fail(error, path)
        sync_above(self._into)
        return self._status

    def _fail(self, error: BaseException, subject: str = "") -> None:
        self._status = max(self._status, report(error, subject))

    def _entries(self, listing: BufferedReader, name: str) -> Iterator[Entry]:
        for entry in read_listing(listing, name):
            try:
                if isinstance(entry, UsageError):
                    raise entry
                if not entry[1]:
                    raise UsageError(f"{entry[0]}: its line in the listing has no path")
                parts_inside(entry[1])
            except UsageError as error:
                self._fail(error)
            else:
                yield entry

    def _resolved(self, batch: list[Entry]) -> list[Entry]:
        entries = []
        udigs = resolve_many(self._transport, [name for name, _ in batch])
        for (_, path), udig in zip(batch, udigs, strict=True):
            if isinstance(udig, BlobioError):
                self._fail(udig, path)
            else:
                entries.append((udig, path))
        return entries

    def _measured(self, batches: Iterable[list[Entry]]) -> tuple[Iterator[list[Entry]], int]:
        """Read the listing to its end for a total, and keep it on disk meanwhile."""
        import marshal
        import tempfile

        spool = tempfile.TemporaryFile()  # noqa: SIM115
        count = files = size = 0
        for batch in batches:
            marshal.dump(batch, spool)
            count, files = count + 1, files + len(batch)
            try:
                if not self._counts_files:
                    size += sum(filter(None, self._transport.sizes([udig for udig, _ in batch])))
            except Refused:  # a C server tells no sizes
                self._counts_files = True
        spool.seek(0)
        return (marshal.load(spool) for _ in range(count)), files if self._counts_files else size

    def _swept_for(self, batch: list[Entry]) -> list[Entry]:
        """Clear what an interrupted run left in the batch's folders."""
        if len(self._swept) > _FOLDERS_REMEMBERED:
            self._swept.clear()
        for parts in _folders_of(batch) - self._swept:
            self._swept.add(parts)
            try:
                with Descriptor(open_inside(self._top, list(parts), create=False)) as folder:
                    sweep_drafts(folder.fd)
            except OSError:  # it is not there yet, or writing its files will say what is wrong
                pass
        return batch

    def _restore(self, batch: list[Entry], advance: Callable[[int], None]) -> list[Failure]:
        advance_bytes = (lambda _: None) if self._counts_files else advance
        failures: list[Failure] = []
        wanted: list[Entry] = []
        found: list[Descriptor] = []
        drafts: list[tuple[str, Draft]] = []
        try:
            for path, udig in {path: udig for udig, path in batch}.items():
                if file := self._open_in_place(udig, parts_inside(path)):
                    found.append(file)
                    advance_bytes(os.fstat(file.fd).st_size)
                else:
                    wanted.append((udig, path))
            blobs = self._transport.open_many(udig for udig, _ in wanted)
            for (_, path), blob in zip(wanted, blobs, strict=True):
                try:
                    if isinstance(blob, BlobioError):
                        raise blob
                    drafts.append((path, self._write(blob, parts_inside(path), advance_bytes)))
                except (Refused, VerificationError, OSError) as error:
                    failures.append((path, _unnamed(error)))
            # A file gets its name only once it is synced, so that a crash leaves none half there.
            # One that cp or tar left may be right, and yet not be on the disk.
            Disk().sync_all([file.fd for file in found] + [draft.fd for _, draft in drafts])
            failures += _publish(drafts)
        finally:
            for held in (*found, *(draft for _, draft in drafts)):
                held.close()
        failed = {path for path, _ in failures}
        sync_inside(self._top, _folders_of(entry for entry in batch if entry[1] not in failed))
        if self._counts_files:
            advance(len(batch))
        return failures

    def _write(self, blob: Blob, parts: list[str], advance: Callable[[int], None]) -> Draft:
        draft = Draft(open_inside(self._top, parts[:-1]), parts[-1])
        try:
            for chunk in blob.chunks():
                draft.write(chunk)
                advance(len(chunk))
        except BaseException:
            draft.close()
            raise
        return draft

    def _open_in_place(self, udig: str, parts: list[str]) -> Descriptor | None:
        """Return the file, if it is there and has the right bytes."""
        try:
            with Descriptor(open_inside(self._top, parts[:-1], create=False)) as folder:
                if not stat.S_ISREG(os.lstat(parts[-1], dir_fd=folder.fd).st_mode):
                    return None
                with Descriptor(os.open(parts[-1], OPEN_FILE, dir_fd=folder.fd)) as file:
                    for _ in verified(udig, iter(lambda: os.read(file.fd, CHUNK), b"")):
                        pass
                    return Descriptor(os.dup(file.fd))
        except (OSError, VerificationError):
            return None


def _folders_of(entries: Iterable[Entry]) -> set[tuple[str, ...]]:
    return {tuple(parts_inside(path)[:-1]) for _, path in entries}


def _publish(drafts: list[tuple[str, Draft]]) -> list[Failure]:
    failures: list[Failure] = []
    for path, draft in drafts:
        try:
            draft.publish()
        except OSError as error:
            failures.append((path, _unnamed(error)))
    return failures


def _unnamed(error: BlobioError | OSError) -> BlobioError | OSError:
    """The draft's name would only puzzle the reader."""
    return OSError(error.errno, error.strerror) if isinstance(error, OSError) else error
