"""blobio slot check, repair and renew: for one slot, or for each in a file of caps."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from itertools import chain, islice
from typing import TYPE_CHECKING

from blobio.cli.report import NO, OK, plural, report, say
from blobio.cli.slot_options import SlotCommand, caps_for, grid_for
from blobio.errors import BlobioError, UsageError
from blobio.text import one_line

if TYPE_CHECKING:
    from argparse import Namespace

    from blobio.slots.report import Health
    from blobio.slots.slot import Slot

JSON_HELP = "print the report as JSON"


def run_check(arguments: list[str]) -> int:
    command = SlotCommand(
        "check",
        "Verify every share, and show the versions and each server's shares.\n"
        "The verify cap is enough. The exit status is 1 unless the slot is healthy.",
        "blobio slot check --cap-file notes.cap",
    )
    command.add_cap(many=True)
    command.add_argument("--quick", action="store_true", help="verify only the signatures")
    command.add_argument("--json", action="store_true", help=JSON_HELP)
    command.add_grid()
    options = command.parse(arguments)
    return _for_each(
        options, lambda slot, many: _show(slot.check(quick=options.quick), options.json, many)
    )


def run_repair(arguments: list[str]) -> int:
    command = SlotCommand(
        "repair",
        "Replace bad, stale and missing shares, and move them off servers that are draining.\n"
        "It needs the read-write cap. The exit status is 1 unless the slot ends up healthy.",
        "blobio slot repair --cap-file all.caps --renew",
    )
    command.add_cap(many=True)
    command.add_argument(
        "--force", action="store_true", help="give up the servers that are out of reach"
    )
    command.add_argument("--renew", action="store_true", help="renew the leases too")
    command.add_argument("--json", action="store_true", help=JSON_HELP)
    command.add_grid(writing=True)
    options = command.parse(arguments)

    def repair(slot: Slot, many: bool) -> int:
        if options.renew:  # first, so that a slot that cannot be repaired yet does not expire
            slot.renew()
        return _show(slot.repair(force=options.force), options.json, many)

    return _for_each(options, repair)


def run_renew(arguments: list[str]) -> int:
    command = SlotCommand(
        "renew",
        "Add or renew this cap's lease on every share. Each write does so too.",
        "blobio slot renew --cap-file notes.cap",
    )
    command.add_cap(many=True)
    command.add_grid()

    def renew(slot: Slot, many: bool) -> int:
        print(f"{slot.cap.storage_index}: " * many + f"renewed on {plural(slot.renew(), 'server')}")
        return OK

    return _for_each(command.parse(arguments), renew)


def _for_each(options: Namespace, work: Callable[[Slot, bool], int]) -> int:
    """One slot's failure does not stop the rest. Return the worst exit status."""
    caps = caps_for(options)
    first = list(islice(caps, 2))
    status, count, failed = OK, 0, 0
    with grid_for(options) as grid:
        if len(first) == 1 and not isinstance(first[0], UsageError):
            return work(grid.open(first[0]), False)
        for cap in chain(first, caps):
            if isinstance(cap, UsageError):
                outcome = report(cap)
            else:
                with warnings.catch_warnings(record=True) as heard:
                    try:
                        outcome = work(grid.open(cap), True)
                    except BlobioError as error:
                        outcome = report(error, cap.storage_index)
                for warning in heard:
                    say(f"warning: {cap.storage_index}: {warning.message}")
            status, count, failed = max(status, outcome), count + 1, failed + (outcome != OK)
    if failed and count > 1:
        say(f"{failed:,} of {plural(count, 'slot')} need attention")
    return status


def print_json(value: object, is_one_line: bool = False) -> None:
    import json

    print(json.dumps(value, indent=None if is_one_line else 2), flush=True)


def _show(health: Health, as_json: bool, is_one_line: bool) -> int:
    if as_json:
        from dataclasses import asdict

        print_json(asdict(health), is_one_line)
    else:
        print("\n".join(map(one_line, _lines(health)[: 1 if is_one_line else None])), flush=True)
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
