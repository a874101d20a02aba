"""The slots' part in `status`, `fsck` and `sync`. Their code loads only if a root has slots."""

from __future__ import annotations

import os

from blobio.cli.report import OK, plural, report, say
from blobio.errors import BlobioError, Refused
from blobio.transport.framed import FramedTransport
from blobio.transport.local import LocalTransport
from blobio.units import format_size
from blobio.unix.parallel import parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from blobio.root import Root
    from blobio.transport.base import Transport


def _has_slots(root: str) -> bool:
    return os.path.isdir(f"{root}/data/shares")


def usage(root: str) -> dict[str, int]:
    totals = 0, 0, 0
    if _has_slots(root):
        from blobio.slots.storage.usage import count

        totals = count(root)
    return dict(zip(("count", "shares", "bytes"), totals, strict=True))


def usage_lines(slots: dict[str, int]) -> list[str]:
    shares = f"{plural(slots['shares'], 'share')} of {plural(slots['count'], 'slot')}"
    return [f"slots      {format_size(slots['bytes'])} in {shares}"] if slots["count"] else []


def fsck(root: Root, jobs: int, tell: Callable[[str], None]) -> dict[str, Any]:
    """Damaged shares stay where they are: only a holder of the cap can replace one."""
    shares, size, damaged = 0, 0, {}
    if _has_slots(root.path):
        from blobio.slots.storage.share_folder import indexes_in
        from blobio.slots.storage.verifying import can_check_signatures, verify_slot

        for count, weight, faults in parallel_map(
            lambda index, _: verify_slot(root, index), indexes_in(root.path), jobs, lambda _: None
        ):
            shares, size = shares + count, size + weight
            damaged.update(faults)
            for name, fault in faults.items():
                tell(f"damaged share {name}: {fault}")
        if shares or damaged:
            checked = f"{plural(shares, 'share')} of slots ({format_size(size)})"
            tell(f"checked {checked}: {len(damaged):,} damaged")
        if shares and not can_check_signatures():
            say("the shares' signatures were not checked: that takes the slots extra")
        if damaged:
            say("damaged shares can be replaced with `blobio slot repair` and the slot's cap")
    return {"shares": shares, "bytes": size, "damaged": damaged}


def sync(source: Transport, target: Transport) -> int:
    """A container holds the secret that guards it, so none is ever sent over a connection."""
    if isinstance(source, LocalTransport) and isinstance(target, LocalTransport):
        return _copy(source.root, target.root) if _has_slots(source.root.path) else OK
    if count := _count_at(source):
        say(f"{plural(count, 'slot')} not copied: slots are copied only from fs:ROOT to fs:ROOT")
    return OK


def _count_at(source: Transport) -> int:
    if isinstance(source, LocalTransport):
        return usage(source.root.path)["count"]
    if isinstance(source, FramedTransport):
        from blobio.wire.framed import parse_number

        try:
            return parse_number(source.sessions.call("slot-usage").decode().partition(" ")[0])
        except Refused:  # by an earlier release, or by a rule
            pass
    return 0


def _copy(source: Root, target: Root) -> int:
    from blobio.slots.storage.copying import copy_slot
    from blobio.slots.storage.share_folder import indexes_in

    if os.path.samefile(source.path, target.path):
        return OK
    status, copied, size, present = OK, 0, 0, 0
    for index in indexes_in(source.path):
        try:
            count, weight, there = copy_slot(source, target, index)
        except (BlobioError, OSError) as error:
            status = max(status, report(error, f"slot {index}"))
        else:
            copied, size, present = copied + count, size + weight, present + there
    if copied or present:
        shares = f"{plural(copied, 'share')} of slots ({format_size(size)})"
        print(f"copied {shares}; {present:,} already there")
    return status
