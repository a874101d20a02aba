"""The object names/NAME: a line `NUMBER UDIG SIZE TIME KIND` for each version, oldest first.

A forgotten name's object is empty until a prune removes it, since a DELETE cannot be conditional.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from blobio.errors import Corrupt
from blobio.names import Version
from blobio.udig import is_valid

FOLDER = "names/"


class Line(NamedTuple):
    version: Version
    is_node: bool


def format_history(lines: Iterable[Line]) -> bytes:
    return "".join(
        f"{each.number} {each.udig} {each.size} {each.time_ns} {'node' if is_node else 'blob'}\n"
        for each, is_node in lines
    ).encode()


def parse_history(name: str, data: bytes) -> list[Line]:
    *rows, rest = (line.split(" ") for line in data.decode("latin-1").split("\n"))
    if rest != [""] or not all(map(_is_sound, rows)):
        raise Corrupt(f"the bucket's object {FOLDER}{name} is damaged; restore it, or delete it")
    return [
        Line(Version(name, int(number), udig, int(size), int(when)), kind == "node")
        for number, udig, size, when, kind in rows
    ]


def _is_sound(row: list[str]) -> bool:
    return (
        len(row) == 5
        and is_valid(row[1])
        and row[4] in ("node", "blob")
        and all(row[at].isascii() and row[at].isdigit() and len(row[at]) < 21 for at in (0, 2, 3))
    )
