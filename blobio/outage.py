"""When to try again what keeps failing, and what to say about it meanwhile."""

from __future__ import annotations

import time

from blobio.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Outage:
    """Says each new cause once, in place of `{cause}` in the complaint, and says when it is over.

    The wait between tries doubles, from the first of `delays` up to the second.
    """

    def __init__(
        self,
        say: Callable[[str], None],
        complaint: str,
        recovery: str,
        say_recovery: Callable[[str], None] | None = None,
        delays: tuple[float, float] = (0.1, 2.0),
    ) -> None:
        self._say = say
        self._complaint = complaint
        self._recovery = recovery
        self._say_recovery = say_recovery or say
        self._first_delay, self._longest_delay = delays
        self._cause = ""
        self._not_before = 0.0
        self.delay = 0.0

    def may_try(self) -> bool:
        return time.monotonic() >= self._not_before

    def failed(self, error: BaseException) -> None:
        if self._cause != (cause := describe(error)):
            self._say(self._complaint.replace("{cause}", cause))
        self._cause = cause
        self.delay = min(max(self._first_delay, 2 * self.delay), self._longest_delay)
        self._not_before = time.monotonic() + self.delay

    def ended(self) -> None:
        if self._cause:
            self._say_recovery(self._recovery)
        self._cause, self.delay = "", 0.0
