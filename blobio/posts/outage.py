"""When to try a broker again, and what to say about it meanwhile."""

from __future__ import annotations

import time
from collections.abc import Callable

from blobio.errors import describe

_FIRST_DELAY, _LONGEST_DELAY = 0.1, 2.0


class Outage:
    """Says each new cause once, and says when it is over."""

    def __init__(self, say: Callable[[str], None], consequence: str, recovery: str) -> None:
        self._say = say
        self._consequence = consequence
        self._recovery = recovery
        self._cause = ""
        self._delay = 0.0
        self._not_before = 0.0

    def may_try(self) -> bool:
        return time.monotonic() >= self._not_before

    def failed(self, error: BaseException) -> None:
        if self._cause != (cause := describe(error)):
            self._say(f"{cause}; {self._consequence}")
        self._cause = cause
        self._delay = min(max(_FIRST_DELAY, 2 * self._delay), _LONGEST_DELAY)
        self._not_before = time.monotonic() + self._delay

    def ended(self) -> None:
        if self._cause:
            self._say(self._recovery)
        self._cause, self._delay = "", 0.0
