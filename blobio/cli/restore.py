"""blobio get --into: a listing turned back into files."""

from __future__ import annotations

import os
import stat
import sys

from blobio.blob import CHUNK, Blob, verified
from blobio.cli.command import open_input, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import OK, report, say
from blobio.errors import BlobioError, Refused, UsageError, VerificationError
from blobio.files.folders import open_inside, parts_inside
from blobio.files.listing import read_listing
from blobio.files.output import Draft
from blobio.unix.disk import FOLDER, Descriptor, Disk
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Callable, Iterator

    from blobio.transport.base import Transport

    Entry = tuple[str, str]
    Failure = tuple[str, BlobioError | OSError]

_BATCH = 96  # each file holds two descriptors until its batch is synced


def restore(options: Namespace) -> int:
    if sys.stdin.isatty():
        raise UsageError("--into reads a listing: add `< LISTING`, the output of `blobio put`")
    with transport_for(options) as transport:
        Disk().make_folders(os.path.abspath(options.into))
        with Descriptor(os.open(options.into, FOLDER)) as top:
            return _Restore(transport, top.fd).run(options.jobs or cores())


class _Restore:
    def __init__(self, transport: Transport, top: int) -> None:
        self._transport = transport
        self._top = top
        self._status = OK

    def run(self, jobs: int) -> int:
        with Progress("get") as progress:
            batches = batched(self._entries(), _BATCH)
            for failures in parallel_map(self._restore, batches, jobs, progress.advance):
                for path, error in failures:
                    self._fail(error, path)
        return self._status

    def _fail(self, error: BaseException, subject: str = "") -> None:
        self._status = max(self._status, report(error, subject))

    def _entries(self) -> Iterator[Entry]:
        entry = None
        with open_input("-") as stdin:
            for entry in read_listing(stdin, "the listing"):
                if isinstance(entry, UsageError):
                    self._fail(entry)
                elif not entry[1]:
                    self._fail(UsageError(f"{entry[0]}: its line in the listing has no path"))
                else:
                    yield entry
        if entry is None:
            say("the listing is empty, so there is nothing to restore")

    def _restore(self, batch: list[Entry], advance: Callable[[int], None]) -> list[Failure]:
        failures: list[Failure] = []
        wanted: list[Entry] = []
        for path, udig in {path: udig for udig, path in batch}.items():
            try:
                if not self._is_in_place(udig, parts_inside(path)):
                    wanted.append((udig, path))
            except UsageError as error:
                failures.append((path, error))
        drafts: list[tuple[str, Draft]] = []
        try:
            blobs = self._transport.open_many(udig for udig, _ in wanted)
            for (_, path), blob in zip(wanted, blobs, strict=True):
                try:
                    if isinstance(blob, BlobioError):
                        raise blob
                    drafts.append((path, self._write(blob, parts_inside(path), advance)))
                except (Refused, VerificationError, OSError) as error:
                    failures.append((path, _unnamed(error)))
            return failures + _publish(drafts)
        finally:
            for _, draft in drafts:
                draft.close()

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

    def _is_in_place(self, udig: str, parts: list[str]) -> bool:
        try:
            with Descriptor(open_inside(self._top, parts[:-1], create=False)) as folder:
                if not stat.S_ISREG(os.lstat(parts[-1], dir_fd=folder.fd).st_mode):
                    return False
                flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                with Descriptor(os.open(parts[-1], flags, dir_fd=folder.fd)) as file:
                    for _ in verified(udig, iter(lambda: os.read(file.fd, CHUNK), b"")):
                        pass
        except (OSError, VerificationError):
            return False
        return True


def _publish(drafts: list[tuple[str, Draft]]) -> list[Failure]:
    """Sync the files together and only then name them, so that a crash leaves none half there."""
    failures: list[Failure] = []
    disk = Disk()
    disk.sync_all([draft.fd for _, draft in drafts])
    for path, draft in drafts:
        try:
            draft.publish()
        except OSError as error:
            failures.append((path, _unnamed(error)))
    disk.sync_all([draft.folder for _, draft in drafts])
    return failures


def _unnamed(error: BlobioError | OSError) -> BlobioError | OSError:
    """The draft's name would only puzzle the reader."""
    return OSError(error.errno, error.strerror) if isinstance(error, OSError) else error
