"""blobio get and take."""

from __future__ import annotations

import os
import sys

from blobio.arguments import checked
from blobio.cli.command import (
    Command,
    output_for,
    required_udig,
    size,
    transport_for,
)
from blobio.cli.progress import Progress
from blobio.cli.report import OK
from blobio.errors import UsageError
from blobio.files.output import save
from blobio.transport.digests import resolve
from blobio.udig import candidates

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.blob import Blob
    from blobio.files.output import Writable

_TO_THE_END = (1 << 63) - 1


def _command(name: str, description: str, example: str) -> Command:
    command = Command(name, description, example)
    command.add_output()
    command.add_service()
    return command


def _save(blob: Blob, target: str | Writable) -> None:
    with Progress("get", blob.size) as progress:
        save(progress.track(blob.chunks()), target)


def run_get(arguments: list[str]) -> int:
    command = _command(
        "get",
        "Fetch and verify a blob. With --into, restore a listing from put or sha256sum.",
        "blobio get sha:cd50d19784897085a8d0e3e413f8612b097c03f1 -o hello.txt\n"
        "blobio get --into restored listing",
    )
    command.add_udig("UDIG|LISTING", "a udig or a bare digest; with --into, a listing's file")
    command.add_argument("--into", metavar="DIR", help="restore LISTING, or standard input, here")
    command.add_argument("--offset", metavar="N", type=checked(size), help="skip N bytes")
    command.add_argument("--length", metavar="N", type=checked(size), help="fetch at most N bytes")
    command.add_jobs()
    options = command.parse(arguments)
    is_range = options.offset is not None or options.length is not None
    if options.into is not None:
        if options.udig or options.output or options.output_path or is_range:
            raise UsageError("--into restores a listing, and takes no udig, output or range")
        if candidates((options.name or "").strip().lower()) and not os.path.exists(options.name):
            raise UsageError("--into restores a listing; to save one blob, use -o FILE")
        from blobio.cli.restore import restore

        return restore(options, options.name or "-")
    name, target = required_udig(options), output_for(options)
    with transport_for(options) as transport:
        udig = resolve(transport, name)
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
    command.add_udig()
    options = command.parse(arguments)
    name, target = required_udig(options), output_for(options)
    if sys.stdout.isatty() and options.output is None and options.output_path is None:
        raise UsageError(
            "a terminal keeps no copy, and the service would forget the blob; "
            "save it with -o FILE, or show and lose it with -o -"
        )
    with transport_for(options) as transport:
        transport.take(resolve(transport, name), lambda blob: _save(blob, target))
    return OK
