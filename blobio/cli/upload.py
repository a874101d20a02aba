"""blobio put and give."""

from __future__ import annotations

import os
import stat
import sys

from blobio import udig as udigs
from blobio.address import LOCAL, Address
from blobio.arguments import checked
from blobio.cli.command import Command, algorithm_for, dialer_for, open_upload, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import OK, report, say
from blobio.client import give_file
from blobio.errors import BlobioError, Refused, SourceChanged, UsageError
from blobio.files.folders import sizes_under, walk
from blobio.files.listing import format_entry
from blobio.files.source import Source, identify
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Callable, Iterator

    from blobio.blob import Blob
    from blobio.transport.base import Transport

    Outcome = str | BlobioError | OSError

_BATCH, _BATCH_BYTES = 256, 4 << 20
_STREAM = -1  # the size of what can be read only once


def _parse(command: Command, arguments: list[str]) -> Namespace:
    command.add_argument("paths", nargs="*", metavar="PATH")
    command.add_algorithm()
    command.add_service()
    command.add_argument(
        "--udig",
        type=checked(udigs.parse_or_digest),
        help="store one input under this udig; prints nothing",
    )
    command.add_argument("--input-path", metavar="FILE", help="the same as PATH")
    options = command.parse(arguments)
    if options.input_path is not None:
        options.paths.append(options.input_path)
    if options.udig and len(options.paths) > 1:
        raise UsageError("--udig names one blob, so give one file")
    if not options.paths and not options.udig:
        raise UsageError("name the files to store, or - for standard input")
    options.paths = options.paths or ["-"]
    if options.udig:
        options.udig = udigs.with_algorithm(options.udig, algorithm_for(options))
    return options


def run_put(arguments: list[str]) -> int:
    command = Command(
        "put",
        "Store files and print `UDIG  PATH` for each. Folders recurse; - is standard input.",
        "blobio put photos notes.txt > listing\ntar c src | blobio put -",
    )
    command.add_jobs()
    options = _parse(command, arguments)
    with transport_for(options) as transport:
        if options.udig:
            with open_upload(options.paths[0], options.udig) as blob:
                transport.put(blob)
            return OK
        return _BulkPut(transport, algorithm_for(options)).run(options.paths, options.jobs)


def run_give(arguments: list[str]) -> int:
    command = Command(
        "give",
        "Store files, print `UDIG  PATH` for each, and delete it once the service surely has it.",
        "blobio give outbox/* >> listing",
    )
    options = _parse(command, arguments)
    name = options.udig or algorithm_for(options)
    status = OK
    with transport_for(options) as transport:
        for path in options.paths:
            # The line is out before the file goes: it may be all that leads back to the blob.
            announce = (lambda _: None) if options.udig else _printer(path)
            try:
                if path == "-":
                    with open_upload(path, name) as blob:
                        announce(transport.give(blob, lambda: None))
                elif _is_output(os.lstat(path)):
                    _skip(path, "the listing being written")
                else:
                    _check_outside_store(path, dialer_for(options).address)
                    give_file(transport, path, name, announce)
            except BrokenPipeError:
                raise
            except (Refused, SourceChanged, UsageError, OSError) as error:
                status = max(status, report(error, path))
    return status


def _is_output(status: os.stat_result) -> bool:
    return stat.S_ISREG(status.st_mode) and os.path.samestat(status, os.fstat(sys.stdout.fileno()))


def _check_outside_store(path: str, service: Address) -> None:
    """The service would have the blob already, as the very file that is then deleted."""
    data = os.path.realpath(f"{service.path}/data")
    if service.dialect == LOCAL and os.path.realpath(path).startswith(f"{data}/"):
        raise UsageError(f"{path}: it is the service's own file, so it stays")


def _printer(path: str) -> Callable[[str], None]:
    def announce(udig: str) -> None:
        sys.stdout.buffer.write(format_entry(udig, _listed(path)))
        sys.stdout.buffer.flush()

    return announce


def _listed(path: str) -> str:
    """A restore refuses `..`, so such a path is listed in full."""
    return os.path.abspath(path) if ".." in path.split("/") else path


class _BulkPut:
    def __init__(self, transport: Transport, algorithm: str) -> None:
        self._transport = transport
        self._algorithm = algorithm
        self._status = OK
        self._output = os.fstat(sys.stdout.fileno())

    def run(self, paths: list[str], jobs: int | None) -> int:
        batches = batched(self._files(paths), _BATCH, lambda file: file[1], _BATCH_BYTES)
        has_stream = any(path == "-" or _is_pipe(path) for path in paths)
        with Progress("put", 0 if has_stream else sizes_under(paths)) as progress:
            for results in parallel_map(self._store, batches, jobs or cores(), progress.advance):
                progress.hide()
                for path, outcome in results:
                    if isinstance(outcome, str):
                        sys.stdout.buffer.write(format_entry(outcome, _listed(path)))
                    else:
                        self._fail(outcome, path)
                sys.stdout.buffer.flush()
        return self._status

    def _fail(self, error: BaseException, path: str = "") -> None:
        self._status = max(self._status, report(error, path))

    def _files(self, paths: list[str]) -> Iterator[tuple[str, int]]:
        for top in paths:
            if top == "-" or _is_pipe(top):
                yield top, _STREAM
                continue
            for path, status in walk(top, _skip, self._fail):
                if os.path.samestat(status, self._output):
                    _skip(path, "the listing being written")
                else:
                    yield path, status.st_size

    def _store(
        self, batch: list[tuple[str, int]], advance: Callable[[int], None]
    ) -> list[tuple[str, Outcome]]:
        outcomes: dict[int, Outcome] = {}
        small: dict[int, Blob] = {}
        for index, (path, size) in enumerate(batch):
            try:
                with open_upload(path, self._algorithm) as blob:
                    if isinstance(blob, Source):
                        outcomes[index] = self._store_large(blob, size == _STREAM, advance)
                    else:
                        small[index] = blob
            except (Refused, SourceChanged, OSError) as error:
                outcomes[index] = error
        outcomes.update(zip(small, self._transport.put_missing(list(small.values())), strict=True))
        advance(sum(blob.size for blob in small.values()))
        return [(path, outcomes[index]) for index, (path, _) in enumerate(batch)]

    def _store_large(self, blob: Source, is_stream: bool, advance: Callable[[int], None]) -> str:
        if not is_stream and self._transport.keep_many([identify(blob)])[0]:
            advance(blob.size)
            return blob.udig
        blob.on_progress = advance
        return self._transport.put(blob)


def _is_pipe(path: str) -> bool:
    try:
        return stat.S_ISFIFO(os.stat(path).st_mode)
    except OSError:
        return False


def _skip(path: str, kind: str) -> None:
    say(f"skipped {path}: {kind}")
