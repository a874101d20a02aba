"""A progress bar that shows only on a terminal, and only once the work proves slow."""

from __future__ import annotations

import sys
import time

from blobio.blob import Closing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import NoReturn

    from tqdm import tqdm

_DELAY = 0.2
_COUNTING_TURN = 0.1


class Progress(Closing):
    """`total` may be the sizes to add up. They are read only once the bar shows, between steps."""

    def __init__(self, label: str, total: int | Iterable[int] = 0, unit: str = "B") -> None:
        self.is_wanted = sys.stderr.isatty()
        self._label = label
        self._total = total if isinstance(total, int) else 0
        self._uncounted = None if isinstance(total, int) else iter(total)
        self._unit = unit
        self._done = 0
        self._due = time.monotonic() + _DELAY if self.is_wanted else float("inf")
        self._bar: tqdm[NoReturn] | None = None

    def advance(self, amount: int) -> None:
        self._done += amount
        if time.monotonic() < self._due:
            return
        self._count_on()
        total = self._total if self._uncounted is None and self._total > 0 else None
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(amount)
            return
        from tqdm import tqdm

        tqdm.monitor_interval = 0  # no thread: this process may fork
        self._bar = tqdm(
            desc=self._label,
            total=total,
            initial=self._done,
            unit=self._unit,
            unit_scale=True,
            unit_divisor=1024 if self._unit == "B" else 1000,
            leave=False,
        )

    def _count_on(self) -> None:
        deadline = time.monotonic() + _COUNTING_TURN
        for size in self._uncounted or ():
            self._total += size
            if time.monotonic() > deadline:
                return
        self._uncounted = None

    def track(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            yield chunk
            self.advance(len(chunk))

    def hide(self) -> None:
        """Clear the bar's line before results go to the same terminal."""
        if self._bar is not None and sys.stdout.isatty():
            self._bar.clear()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
