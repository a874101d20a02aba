"""What the slot commands share: where the cap, the grid and the data come from."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from blobio.arguments import checked
from blobio.cli.command import Command, dialer_for, open_input
from blobio.errors import UsageError
from blobio.extras import require
from blobio.slots.caps import Cap, looks_like_cap
from blobio.text import numbered_lines
from blobio.units import parse_count

if TYPE_CHECKING:
    from argparse import Namespace

    from blobio.files.source import Data
    from blobio.slots.grid import Grid

_COMMENT = re.compile(r"(^|\s)#.*")
share_count = checked(lambda text: parse_count(text, 1, 255))


class SlotCommand(Command):
    def __init__(self, name: str, description: str, example: str) -> None:
        super().__init__(f"slot {name}", description, example)
        self.set_defaults(happy=None, file=None)

    def add_cap(self, many: bool = False) -> None:
        self.add_argument(
            "cap", nargs="?", metavar="CAP", help="default: --cap-file, else $BLOBIO_CAP"
        )
        what = "caps from here, one on each line" if many else "the cap from here"
        self.add_argument("--cap-file", metavar="FILE", help=f"read {what}; - is stdin")

    def add_file(self, help_text: str = "default: standard input") -> None:
        self.add_argument("file", nargs="?", metavar="FILE", help=help_text)

    def add_grid(self, writing: bool = False) -> None:
        self.add_argument(
            "--grid", metavar="SERVICE,...", help="the servers, or a file (default: $BLOBIO_GRID)"
        )
        self.add_argument("--grid-file", metavar="FILE", help="a server on each line")
        if writing:
            self.add_argument(
                "--happy",
                metavar="N",
                type=share_count,
                help="fail on fewer distinct servers; under a majority, a write may be lost",
            )
        self.add_timeout()


def cap_for(options: Namespace, takes_file: bool = False) -> Cap:
    """Where the cap comes from elsewhere, a lone argument that is no cap is the FILE."""
    typed, inherited = options.cap, os.environ.get("BLOBIO_CAP", "").strip()
    is_elsewhere = options.cap_file is not None or inherited
    if takes_file and is_elsewhere and typed and options.file is None and not looks_like_cap(typed):
        typed, options.file = None, typed
    if options.cap_file is not None:
        if typed is not None:
            raise UsageError("give the cap once: as an argument, or with --cap-file")
        if takes_file and options.cap_file == "-" and options.file in (None, "-"):
            raise UsageError("standard input cannot hold both the cap and the data")
        return _read_cap(options.cap_file)
    if typed is None and not inherited:
        raise UsageError("a cap is needed: as an argument, with --cap-file, or in $BLOBIO_CAP")
    return Cap(inherited if typed is None else typed)


def _cap_lines(path: str) -> Generator[tuple[int, str]]:
    with open_input(path) as file:
        for number, line in numbered_lines(file, path):
            if text := _COMMENT.sub("", line).strip():
                yield number, text


def _read_cap(path: str) -> Cap:
    with closing(_cap_lines(path)) as lines:
        found = list(islice(lines, 2))
    if len(found) != 1:
        raise UsageError(f"{path}: for this command a cap file holds one cap, and nothing else")
    try:
        return Cap(found[0][1])
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def caps_for(options: Namespace) -> Iterator[Cap | UsageError]:
    """A line that is no cap does not hold up the rest."""
    if options.cap_file is None or options.cap is not None:
        yield cap_for(options)
        return
    number = 0
    for number, text in _cap_lines(options.cap_file):
        try:
            yield Cap(text)
        except UsageError as error:
            yield UsageError(f"{options.cap_file}, line {number}: {error}")
    if not number:
        raise UsageError(f"{options.cap_file}: it holds no cap")


def data_for(options: Namespace) -> Data:
    if options.file not in (None, "-"):
        if not options.file or os.path.isdir(options.file):
            raise UsageError(f"{options.file!r} is not a file")
        return Path(options.file)
    if sys.stdin is None:
        raise UsageError("standard input is closed; name a file")
    if options.file is None and sys.stdin.isatty():
        raise UsageError("name a FILE, pipe the data in, or give - to type it")
    return sys.stdin.buffer


def grid_for(options: Namespace) -> Grid:
    if options.grid is not None and options.grid_file is not None:
        raise UsageError("give either --grid or --grid-file")
    require("slots")
    from blobio.slots.grid import Grid
    from blobio.slots.policy import Policy

    members = options.grid if options.grid_file is None else Path(options.grid_file)
    return Grid(members, lambda address: dialer_for(options, address), Policy(options.happy))
