"""Whether a service works, in memory that forked processes share."""

from __future__ import annotations

import mmap

_LONGEST_CAUSE = 500


class Standing:
    def __init__(self, name: str) -> None:
        self.name = name
        memory = memoryview(mmap.mmap(-1, 16 + _LONGEST_CAUSE))
        self._numbers = memory[:16].cast("d")
        self._cause = memory[16:]

    @property
    def cause(self) -> str:
        """Why the service is down. It is empty while the service is up."""
        if not self._cause[0]:
            return ""
        return bytes(self._cause).rstrip(b"\0").decode(errors="ignore")

    @cause.setter
    def cause(self, text: str) -> None:
        self._cause[:] = text.encode(errors="replace")[:_LONGEST_CAUSE].ljust(_LONGEST_CAUSE, b"\0")

    @property
    def greeted(self) -> float:
        """When it last answered a probe, by the monotonic clock."""
        return self._numbers[0]

    @greeted.setter
    def greeted(self, moment: float) -> None:
        self._numbers[0] = moment

    @property
    def throttled(self) -> int:
        """How often it has told us to slow down."""
        return int(self._numbers[1])

    @throttled.setter
    def throttled(self, count: int) -> None:
        self._numbers[1] = count
