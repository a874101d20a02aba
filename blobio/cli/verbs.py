"""blobio eat, empty, wrap, roll and list."""

from __future__ import annotations

import sys

from blobio import udig as udigs
from blobio.cli.command import (
    Command,
    open_upload,
    optional_udig,
    output_for,
    required_udig,
    transport_for,
)
from blobio.cli.report import NO, OK, print_json_array
from blobio.errors import UsageError
from blobio.files.output import save
from blobio.files.source import Source
from blobio.transport.digests import resolve

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Iterator

    from blobio.transport.base import Transport

_HELLO = "sha:cd50d19784897085a8d0e3e413f8612b097c03f1"


def run_eat(arguments: list[str]) -> int:
    command = Command(
        "eat",
        "Have the service verify its copy of a blob. With no udig, print a local input's digest.",
        f"blobio eat {_HELLO}\nblobio eat --algorithm sha --input-path hello.txt",
    )
    command.add_udig()
    command.add_algorithm("for a local input (default sha256)")
    command.add_argument("--input-path", metavar="FILE", help="default: standard input")
    command.add_output()
    command.add_service()
    options = command.parse(arguments)
    udig = optional_udig(options)
    if udig and options.input_path is None:
        with transport_for(options) as transport:
            transport.eat(resolve(transport, udig))
        return OK
    if not (options.algorithm or options.input_path):
        raise UsageError("give a udig to verify, or --algorithm to digest a local input")
    target = output_for(options)
    udig = udig and udigs.with_algorithm(udig, options.algorithm or udigs.DEFAULT_ALGORITHM)
    actual = _local_udig(options, udigs.algorithm_of(udig) or options.algorithm)
    save([f"{actual.partition(':')[2]}\n".encode()], target)
    return OK if udig in ("", actual) else NO


def _local_udig(options: Namespace, algorithm: str | None) -> str:
    path = "-" if options.input_path is None else options.input_path
    with open_upload(path, algorithm or udigs.DEFAULT_ALGORITHM) as blob:
        if isinstance(blob, Source):
            blob.verify()
        return blob.udig


def run_empty(arguments: list[str]) -> int:
    command = Command(
        "empty",
        "Exit 0 if the udig is an empty blob's, else 1. With --algorithm, print the empty digest.",
        f"blobio empty {_HELLO}\nblobio empty --algorithm sha",
    )
    command.add_udig()
    command.add_algorithm("print this algorithm's digest of no bytes")
    command.add_service()
    options = command.parse(arguments)
    if options.algorithm and not optional_udig(options):
        print(udigs.empty_udig(options.algorithm).partition(":")[2])
        return OK
    return OK if any(map(udigs.is_empty, udigs.candidates(required_udig(options)))) else NO


def run_wrap(arguments: list[str]) -> int:
    command = Command(
        "wrap",
        "Freeze the live request records into a blob, and print the udig of the set of all\n"
        "logs that are wrapped and not yet rolled.",
        'set=$(blobio wrap) && blobio get "$set"',
    )
    command.add_output()
    command.add_service()
    options = command.parse(arguments)
    target = output_for(options)
    with transport_for(options) as transport:
        save(_wrapped(transport), target)
    return OK


def _wrapped(transport: Transport) -> Iterator[bytes]:
    """Wrap only once the output is open."""
    yield f"{transport.wrap()}\n".encode()


def run_roll(arguments: list[str]) -> int:
    command = Command(
        "roll",
        "Leave the logs of a wrap set out of later wraps. Their blobs stay.",
        'blobio roll "$(blobio wrap)"',
    )
    command.add_udig()
    command.add_service()
    options = command.parse(arguments)
    udig = required_udig(options)
    with transport_for(options) as transport:
        transport.roll(resolve(transport, udig))
    return OK


def run_list(arguments: list[str]) -> int:
    command = Command("list", "Print `UDIG  SIZE` for every blob, in order.", "blobio list | wc -l")
    command.add_service()
    command.add_argument("--json", action="store_true", help="print one JSON array")
    options = command.parse(arguments)
    with transport_for(options) as transport:
        if options.json:
            print_json_array({"udig": udig, "size": size} for udig, size in transport.listing())
        else:
            sys.stdout.writelines(f"{udig}  {size}\n" for udig, size in transport.listing())
    return OK
