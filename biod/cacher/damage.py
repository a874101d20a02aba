"""Why the cacher ends itself. Its files are mended in one place, as the next cacher opens them.

The master holds the sockets and starts that one, and our clients ask again, so they only wait.
"""

from __future__ import annotations

from biod.process.context import Context
from biod.process.scoreboard import EVENT
from biod.service import log

_EVENT = "key_damage"


class Restart(Exception):
    """This process must leave the files to the next."""


class Damage(Restart):
    """A file has failed a check, and is to be made anew from the others."""

    def __init__(self, path: str) -> None:
        super().__init__(f"{path} is damaged")
        self.path = path


def report(context: Context, what: str) -> None:
    context.count(_EVENT)
    log.warning(what)


def reports(context: Context) -> int:
    """How many there have been since the server started."""
    return context.board.total(EVENT[_EVENT])
