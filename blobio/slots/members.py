"""The servers of a grid, from a list, a file or the environment."""

from __future__ import annotations

import os
from collections.abc import Iterable

from blobio.address import ONE_STAGE, TWO_STAGE, parse_address
from blobio.errors import UsageError
from blobio.slots.caps import looks_like_cap
from blobio.slots.hashes import NODE_ID_SIZE
from blobio.slots.wire import parse_hex
from blobio.text import numbered_lines

Members = str | os.PathLike[str] | Iterable[str]
MOST_SERVERS = 256


def read_members(grid: Members | None) -> dict[str, bytes]:
    """Return each server's address, with the node id that it must have, if one is given."""
    if grid is None:
        grid = os.environ.get("BLOBIO_GRID", "")
        if not grid.strip():
            raise UsageError("no grid: give --grid SERVICE,SERVICE,... or set $BLOBIO_GRID")
    members: dict[str, bytes] = {}
    # Every address has a colon.
    if isinstance(grid, os.PathLike) or (isinstance(grid, str) and grid and ":" not in grid):
        _read_file(os.fspath(grid), members)
    else:
        for text in grid.splitlines() if isinstance(grid, str) else grid:
            _add(text, members)
    if not 1 <= len(members) <= MOST_SERVERS:
        raise UsageError(f"a grid must have from 1 to {MOST_SERVERS} servers, not {len(members)}")
    return members


def _read_file(path: str, members: dict[str, bytes]) -> None:
    try:
        with open(path, "rb") as file:
            for number, line in numbered_lines(file, path):
                try:
                    _add(line.partition("#")[0], members)
                except UsageError as error:
                    raise UsageError(f"{path}, line {number}: {error}") from None
    except FileNotFoundError:
        raise UsageError(f"{path}: no such grid file; an address would need a port") from None


def _add(text: str, members: dict[str, bytes]) -> None:
    if not isinstance(text, str) or looks_like_cap(text):
        raise UsageError("a grid is made of addresses, such as localhost:1797")
    for entry in filter(None, map(str.strip, text.split(","))):
        *rest, last = entry.rsplit(None, 1)
        is_pinned = bool(rest) and len(last) == 2 * NODE_ID_SIZE and last.isalnum()
        node_id = parse_hex(last.lower(), NODE_ID_SIZE) if is_pinned else b""
        address = parse_address(rest[0] if is_pinned else entry)
        if address.dialect not in (ONE_STAGE, TWO_STAGE):
            raise UsageError(f"{address}: slots need a biod at HOST:PORT, unix:PATH or bio4:")
        members[str(address)] = members.get(str(address)) or node_id
