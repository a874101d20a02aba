"""blobio store, load, flush and dropcache: the content store's commands."""

from __future__ import annotations

import sys

from blobio import udig as udigs
from blobio.arguments import checked
from blobio.cli.command import Command, open_input, output_for, size, transport_for
from blobio.cli.report import ENOENT_WORDS, OK, plural
from blobio.errors import BlobioError, NotFound, Refused, UsageError
from blobio.files.listing import read_listing
from blobio.files.output import save
from blobio.files.source import open_source
from blobio.transport.digests import resolve

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from blobio.blob import Blob
    from blobio.transport.base import Transport


class _Slices:
    """Standard input, read as a series of streams."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._left = 0

    def blobs(self, algorithm: str) -> Iterator[Blob]:
        is_first = True
        while is_first or self._left == 0:
            self._left = self._limit
            with open_source(self, algorithm) as blob:
                if is_first or blob.size:
                    yield blob
            is_first = False

    def read(self, most: int) -> bytes:
        chunk = sys.stdin.buffer.read(min(most, self._left))
        self._left -= len(chunk)
        return chunk


def run_store(arguments: list[str]) -> int:
    command = Command(
        "store",
        "Store standard input and print its blobref, or with --chunksize one for each chunk.",
        "blobio store --chunksize 1M < disk.img > refs\nblobio load < refs > copy.img",
    )
    command.add_argument("--chunksize", metavar="N", type=checked(size), help="such as 1M")
    command.add_algorithm("default: sha1")
    command.add_service()
    options = command.parse(arguments)
    blobs = _Slices(options.chunksize or 1 << 63).blobs(options.algorithm or "sha")
    with transport_for(options) as transport:
        for result in transport.put_many(blobs):
            if isinstance(result, BlobioError):
                raise result
            print(udigs.as_blobref(result))
    return OK


def run_load(arguments: list[str]) -> int:
    command = Command(
        "load",
        "Write blobs to standard output, one after another. With no arguments, read their\n"
        "blobrefs from standard input, a line each.",
        "blobio load sha1-cd50d19784897085a8d0e3e413f8612b097c03f1",
    )
    command.add_argument("names", nargs="*", metavar="BLOBREF", type=checked(udigs.parse_or_digest))
    command.add_output()
    command.add_service()
    options = command.parse(arguments)
    if not options.names and sys.stdin.isatty():
        raise UsageError("name the blobs to load, or give their blobrefs on standard input")
    target = output_for(options)
    with transport_for(options) as transport:
        try:
            save(_loaded(transport, options.names or _listed()), target)
        except NotFound as error:  # scripts look for the content store's own words
            raise Refused(f"{str(error).partition(': ')[0]}: {ENOENT_WORDS}") from None
    return OK


def _loaded(transport: Transport, names: Iterable[str]) -> Iterator[bytes]:
    for result in transport.open_many(resolve(transport, name) for name in names):
        if isinstance(result, BlobioError):
            raise result
        yield from result.chunks()


def _listed() -> Iterator[str]:
    with open_input("-") as stdin:
        for entry in read_listing(stdin, "standard input"):
            if isinstance(entry, UsageError):
                raise entry
            yield entry[0]


def run_flush(arguments: list[str]) -> int:
    command = Command(
        "flush",
        "Return once every blob that was dirty is on the server's parent or backing store.",
        "blobio flush && echo 'safe to replace the disk'",
    )
    command.add_service()
    with transport_for(command.parse(arguments)) as transport:
        transport.flush()
    return OK


def run_dropcache(arguments: list[str]) -> int:
    command = Command(
        "dropcache",
        "Remove from the server's disk the blobs that its parent or backing store has.",
        "blobio flush && blobio dropcache",
    )
    command.add_service()
    with transport_for(command.parse(arguments)) as transport:
        print(f"dropped {plural(transport.drop_cache(), 'blob')}")
    return OK
