"""blobio slot: mutable files on a grid of servers."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

from blobio.arguments import checked
from blobio.cli.command import output_for, run_subcommand, size
from blobio.cli.report import NO, OK, plural, report
from blobio.cli.slot_options import SlotCommand, cap_for, data_for, grid_for, share_count
from blobio.errors import BlobioError, UsageError, describe
from blobio.slots.caps import MDMF, SDMF, VERIFY, without_caps
from blobio.slots.errors import SlotWarning
from blobio.text import one_line

if TYPE_CHECKING:
    from blobio.slots.report import Health

_JSON_HELP = "print the report as JSON"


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
    command.add_argument("--json", action="store_true", help=_JSON_HELP)
    for unused in ("--grid", "--grid-file"):  # so that one set of options fits every command
        command.add_argument(unused, metavar="TEXT", help="ignored")
    options = command.parse(arguments)
    cap = cap_for(options)
    weaker = [cap.verifier()] if cap.authority == VERIFY else [cap.read_only(), cap.verifier()]
    found = {each.authority: str(each) for each in (cap, *weaker)}
    found["storage-index"] = cap.storage_index
    if options.json:
        _print_json(found)
    else:
        print("\n".join(f"{name:<14} {value}" for name, value in found.items()))
    return OK


def _check(arguments: list[str]) -> int:
    command = SlotCommand(
        "check",
        "Verify every share, and show the versions and each server's shares.\n"
        "The verify cap is enough. The exit status is 1 unless the slot is healthy.",
        "blobio slot check --cap-file notes.cap",
    )
    command.add_cap()
    command.add_argument("--quick", action="store_true", help="verify only the signatures")
    command.add_argument("--json", action="store_true", help=_JSON_HELP)
    command.add_grid()
    options = command.parse(arguments)
    cap = cap_for(options)
    with grid_for(options) as grid:
        return _show(grid.open(cap).check(quick=options.quick), options.json)


def _repair(arguments: list[str]) -> int:
    command = SlotCommand(
        "repair",
        "Replace bad, stale and missing shares, then check. A healthy slot is not written to.\n"
        "It needs the read-write cap. The exit status is 1 unless the slot ends up healthy.",
        "blobio slot repair --cap-file notes.cap",
    )
    command.add_cap()
    command.add_argument(
        "--force", action="store_true", help="give up a newer version that is out of reach"
    )
    command.add_argument("--json", action="store_true", help=_JSON_HELP)
    command.add_grid(writing=True)
    options = command.parse(arguments)
    cap = cap_for(options)
    with grid_for(options) as grid:
        return _show(grid.open(cap).repair(force=options.force), options.json)


def _renew(arguments: list[str]) -> int:
    command = SlotCommand(
        "renew",
        "Add or renew this cap's lease, of 31 days, on every share. Each write does so too.",
        "blobio slot renew --cap-file notes.cap",
    )
    command.add_cap()
    command.add_grid()
    options = command.parse(arguments)
    cap = cap_for(options)
    with grid_for(options) as grid:
        print(f"renewed on {plural(grid.open(cap).renew(), 'server')}")
    return OK


def _print_json(value: object) -> None:
    import json

    print(json.dumps(value, indent=2))


def _show(health: Health, as_json: bool) -> int:
    if as_json:
        from dataclasses import asdict

        _print_json(asdict(health))
    else:
        print("\n".join(map(one_line, _lines(health))))
    return OK if health.is_healthy else NO


def _lines(health: Health) -> list[str]:
    verdict = "healthy" if health.is_healthy else f"unhealthy: {'; '.join(health.problems)}"
    lines = [f"{health.storage_index}: {'repaired, ' * health.was_repaired}{verdict}"]
    lines += [
        f"version {v.sequence}-{v.root[:8]}: {v.format}, {plural(v.size, 'byte')}, {v.k}-of-{v.n}, "
        f"{plural(v.shares, 'share')} on {plural(v.servers, 'server')}, "
        + ("recoverable" if v.is_recoverable else "not recoverable")
        for v in health.versions
    ]
    for server, node_id in health.node_ids.items():
        held = [
            f"share {share.number}"
            + (f" of {share.version.sequence}-{share.version.root[:8]}" if share.version else "")
            + (f" is bad ({share.problem})" if share.problem else "")
            for share in health.shares
            if share.server == server
        ]
        lines.append(f"{server} {node_id}: {', '.join(held) or 'no shares'}")
    return lines + [f"{server} failed: {why}" for server, why in health.unreachable.items()]


_COMMANDS: dict[str, tuple[Callable[[list[str]], int], str]] = {
    "create": (_create, "make a slot, and print its read-write cap"),
    "get": (_get, "fetch the contents, or a range of them"),
    "put": (_put, "replace the contents"),
    "edit": (_edit, "write at an offset"),
    "append": (_append, "write at the end"),
    "caps": (_caps, "derive the weaker caps, offline"),
    "check": (_check, "verify the shares, and show where they are"),
    "repair": (_repair, "replace bad, stale and missing shares"),
    "renew": (_renew, "renew the leases"),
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
