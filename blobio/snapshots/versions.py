"""Finding what a person means by a udig, NAME or NAME@VERSION."""

from __future__ import annotations

import itertools
import re
from typing import TYPE_CHECKING

from blobio import udig as udigs
from blobio.errors import NotFound, UsageError
from blobio.names import SPACES, Catalog, Version, check_name, no_such_name
from blobio.snapshots.reader import Snapshot
from blobio.transport.digests import resolve

if TYPE_CHECKING:
    from blobio.transport.base import Transport

_VERSION = re.compile(
    r"(.+)@([0-9]{1,18}|\d{4}-\d\d-\d\d(?:[T ](\d\d:\d\d)(:\d\d)?(?:Z|[-+]\d\d:?\d\d)?)?)"
)


def _as_udig(typed: str) -> str:
    try:
        return udigs.parse_or_digest(typed)
    except UsageError:
        return ""


def check_new_name(name: str) -> str:
    """Refuse a name that would be taken for something else when it is typed."""
    if check_name(name).startswith(SPACES):
        raise UsageError(f"the names under {SPACES} belong to the gateway's spaces; use another")
    if ":" in _as_udig(name):
        raise UsageError(f"{name!r} would be taken for a udig; use another name")
    if match := _VERSION.fullmatch(name):
        raise UsageError(f"{name!r} would be taken for a version of {match[1]!r}; use that name")
    if name != name.strip():
        raise UsageError(f"{name!r} begins or ends with a space; leave that out")
    return name


def latest(catalog: Catalog, name: str) -> Version:
    if (version := catalog.latest([check_name(name)])[0]) is not None:
        return version
    from blobio.arguments import suggestion

    pages = catalog.page("", "", 500), catalog.page(name[:2], "", 500)
    hint = suggestion(name, [each.name for each in itertools.chain(*pages)])
    raise NotFound(f"there is no name {name!r}{hint}") if hint else no_such_name(name)


def find(catalog: Catalog, typed: str) -> Version:
    """A date stands for the last version up to the end of that day, minute or second."""
    match = _VERSION.fullmatch(typed)
    if not match or not catalog.latest([match[1]])[0]:
        base, _, rest = typed.rpartition("@")
        if base and not catalog.latest([check_name(typed)])[0]:
            if match:
                latest(catalog, base)
            if catalog.latest([base])[0]:
                raise UsageError(f"{rest!r} is no version: use a number, or a date like 2030-12-31")
        return latest(catalog, typed)
    name, wanted = match[1], match[2]
    if wanted.isdigit():
        found = [
            v for v in catalog.history(name, max(int(wanted) - 1, 0), 1) if v.number == int(wanted)
        ]
    else:
        end = _end_ns(wanted, 1 if match[4] else 60 if match[3] else 86400)
        last = max(((v.number, v) for v in catalog.versions(name) if v.time_ns < end), default=None)
        found = [last[1]] if last else []
    if not found:
        which = wanted if wanted.isdigit() else f"as old as {wanted}"
        raise NotFound(f"{name!r} has no version {which}; `blobio log` lists them")
    return found[0]


def _end_ns(date: str, seconds: int) -> int:
    from datetime import datetime, timedelta

    try:
        return int((datetime.fromisoformat(date) + timedelta(0, seconds)).timestamp()) * 10**9
    except (ValueError, OverflowError) as error:
        raise UsageError(f"{date!r} is not a date: {error}") from None


def udig_for(transport: Transport, typed: str) -> str:
    """A bare digest is tried as a name first."""
    udig = _as_udig(typed)
    if ":" in udig or (udig and not transport.catalog().latest([typed])[0]):
        return resolve(transport, udig)
    try:
        return find(transport.catalog(), typed).udig
    except NotFound:
        if typed.partition(":")[0] in udigs.ALGORITHMS and ":" in typed:
            udigs.parse(typed)  # says what is wrong with it
        raise


def open_snapshot(transport: Transport, typed: str) -> Snapshot:
    return Snapshot(udig_for(transport, typed), transport.open, transport.open_many)
