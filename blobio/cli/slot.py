"""blobio slot: mutable files on a grid of servers."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable

from blobio.arguments import checked
from blobio.cli.command import output_for, run_subcommand, size
from blobio.cli.report import OK, plural, report
from blobio.cli.slot_options import SlotCommand, cap_for, data_for, grid_for, share_count
from blobio.cli.slot_upkeep import JSON_HELP, print_json, run_check, run_renew, run_repair
from blobio.errors import BlobioError, UsageError, describe
from blobio.slots.caps import MDMF, SDMF, VERIFY, without_caps
from blobio.slots.errors import SlotWarning


def _create(arguments: list[str]) -> int:
    command = SlotCommand(
        "create",
        "Make a slot, and print its read-write cap. Keep the cap: nothing else opens the slot.",
        "blobio slot create notes.txt --grid a:1797,b:1797,c:1797 -k 2 -n 3 > notes.cap",
    )
    command.add_file("the first contents (default: standard input; at a terminal, none)")
    command.add_argument(
        "--format", type=str.lower, choices=(SDMF, MDMF), help="default: mdmf if FILE is over 1 MiB"
    )
    command.add_argument("-k", type=share_count, default=3, help="shares to read (default 3)")
    command.add_argument("-n", type=share_count, default=10, help="shares to make (default 10)")
    command.add_grid(writing=True)
    options = command.parse(arguments)
    is_empty = options.file is None and (sys.stdin is None or sys.stdin.isatty())
    with grid_for(options) as grid:
        data = b"" if is_empty else data_for(options)
        print(grid.create(data, format=options.format, k=options.k, n=options.n).cap)
    return OK


def _get(arguments: list[str]) -> int:
    command = SlotCommand(
        "get",
        "Fetch and verify the newest version that can be recovered.",
        "blobio slot get --cap-file notes.cap -o notes.txt",
    )
    command.add_cap()
    command.add_output()
    command.add_argument("--offset", metavar="N", type=checked(size), default=0, help="start here")
    command.add_argument("--length", metavar="N", type=checked(size), help="at most N bytes")
    command.add_grid()
    options = command.parse(arguments)
    cap, target = cap_for(options), output_for(options)
    with grid_for(options) as grid:
        grid.open(cap).read_into(target, options.offset, options.length)
    return OK


def _writing_command(name: str, description: str, example: str) -> SlotCommand:
    command = SlotCommand(name, description, example)
    command.add_cap()
    command.add_file()
    command.add_grid(writing=True)
    return command


def _put(arguments: list[str]) -> int:
    options = _writing_command(
        "put", "Replace a slot's contents.", "blobio slot put --cap-file notes.cap notes.txt"
    ).parse(arguments)
    cap = cap_for(options, takes_file=True)
    with grid_for(options) as grid:
        grid.open(cap).overwrite(data_for(options))
    return OK


def _edit(arguments: list[str]) -> int:
    command = _writing_command(
        "edit",
        "Write over part of a slot, which grows if it must.",
        "printf fixed | blobio slot edit --cap-file notes.cap --offset 4K",
    )
    command.add_argument(
        "--offset", metavar="N", type=checked(size), required=True, help="at most the slot's size"
    )
    options = command.parse(arguments)
    cap = cap_for(options, takes_file=True)
    with grid_for(options) as grid:
        grid.open(cap).edit(options.offset, data_for(options))
    return OK


def _append(arguments: list[str]) -> int:
    options = _writing_command(
        "append", "Add to the end of a slot.", "date | blobio slot append --cap-file notes.cap"
    ).parse(arguments)
    cap = cap_for(options, takes_file=True)
    with grid_for(options) as grid:
        grid.open(cap).append(data_for(options))
    return OK


def _caps(arguments: list[str]) -> int:
    command = SlotCommand(
        "caps",
        "Print a cap, each weaker one, and the storage index. No server is asked.",
        "blobio slot caps --cap-file notes.cap",
    )
    command.add_cap()
    command.add_argument("--json", action="store_true", help=JSON_HELP)
    for unused in ("--grid", "--grid-file"):  # so that one set of options fits every command
        command.add_argument(unused, metavar="TEXT", help="ignored")
    options = command.parse(arguments)
    cap = cap_for(options)
    weaker = [cap.verifier()] if cap.authority == VERIFY else [cap.read_only(), cap.verifier()]
    found = {each.authority: str(each) for each in (cap, *weaker)}
    found["storage-index"] = cap.storage_index
    if options.json:
        print_json(found)
    else:
        print("\n".join(f"{name:<14} {value}" for name, value in found.items()))
    return OK


def _delete(arguments: list[str]) -> int:
    command = SlotCommand(
        "delete",
        "Remove every share of a slot, for good. It needs the read-write cap.",
        "blobio slot delete --cap-file notes.cap",
    )
    command.add_cap()
    command.add_argument("--force", action="store_true", help="go on though servers are down")
    command.add_grid()
    options = command.parse(arguments)
    cap = cap_for(options)
    with grid_for(options) as grid:
        print(f"deleted {plural(grid.open(cap).delete(force=options.force), 'share')}")
    return OK


_COMMANDS: dict[str, tuple[Callable[[list[str]], int], str]] = {
    "create": (_create, "make a slot, and print its read-write cap"),
    "get": (_get, "fetch the contents, or a range of them"),
    "put": (_put, "replace the contents"),
    "edit": (_edit, "write at an offset"),
    "append": (_append, "write at the end"),
    "caps": (_caps, "derive the weaker caps, offline"),
    "check": (run_check, "verify the shares, and show where they are"),
    "repair": (run_repair, "replace bad, stale and missing shares"),
    "renew": (run_renew, "renew the leases"),
    "delete": (_delete, "remove every share, for good"),
}


def run_slot(arguments: list[str]) -> int:
    warnings.simplefilter("default", SlotWarning)
    try:
        return run_subcommand(
            "slot",
            "Signed, encrypted, changeable files on a grid of servers.",
            "blobio slot create notes.txt --grid a:1797,b:1797,c:1797 -k 2 -n 3 > notes.cap",
            _COMMANDS,
            arguments,
        )
    except (BlobioError, OSError) as error:
        message = without_caps(describe(error))
        if message == describe(error):
            raise
        return report(UsageError(message))  # a cap was typed in the wrong place
