"""blobio get and take."""

from __future__ import annotations

from blobio.arguments import checked
from blobio.cli.command import (
    Command,
    optional_udig,
    output_for,
    required_udig,
    size,
    transport_for,
)
from blobio.cli.progress import Progress
from blobio.cli.report import OK
from blobio.errors import UsageError
from blobio.files.output import save

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.blob import Blob
    from blobio.files.output import Writable

_TO_THE_END = (1 << 63) - 1


def _command(name: str, description: str, example: str) -> Command:
    command = Command(name, description, example)
    command.add_udig()
    command.add_output()
    command.add_service()
    return command


def _save(blob: Blob, target: str | Writable) -> None:
    with Progress("get", blob.size) as progress:
        save(progress.track(blob.chunks()), target)


def run_get(arguments: list[str]) -> int:
    command = _command(
        "get",
        "Fetch and verify a blob. With --into, restore the listing that put printed.",
        "blobio get sha:cd50d19784897085a8d0e3e413f8612b097c03f1 -o hello.txt\n"
        "blobio get --into restored < listing",
    )
    command.add_argument("--into", metavar="DIR", help="restore the listing on standard input")
    command.add_argument("--offset", metavar="N", type=checked(size), help="skip N bytes")
    command.add_argument("--length", metavar="N", type=checked(size), help="fetch at most N bytes")
    command.add_jobs()
    options = command.parse(arguments)
    is_range = options.offset is not None or options.length is not None
    if options.into is not None:
        if optional_udig(options) or options.output or options.output_path or is_range:
            raise UsageError("--into reads a listing from standard input, and takes no udig")
        from blobio.cli.restore import restore

        return restore(options)
    udig, target = required_udig(options), output_for(options)
    with transport_for(options) as transport:
        if is_range:
            length = _TO_THE_END if options.length is None else options.length
            save(transport.read_range(udig, options.offset or 0, length), target)
        else:
            with transport.open(udig) as blob:
                _save(blob, target)
    return OK


def run_take(arguments: list[str]) -> int:
    command = _command(
        "take",
        "Fetch a blob. Once the copy is verified and synced, the service forgets the blob.",
        "blobio take sha:cd50d19784897085a8d0e3e413f8612b097c03f1 -o hello.txt",
    )
    options = command.parse(arguments)
    udig, target = required_udig(options), output_for(options)
    with transport_for(options) as transport:
        transport.take(udig, lambda blob: _save(blob, target))
    return OK
