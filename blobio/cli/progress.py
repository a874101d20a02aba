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


class Progress(Closing):
    def __init__(self, label: str, total: int = 0, unit: str = "B") -> None:
        self._label = label
        self._total = total
        self._unit = unit
        self._done = 0
        self._due = time.monotonic() + _DELAY if sys.stderr.isatty() else float("inf")
        self._bar: tqdm[NoReturn] | None = None

    def advance(self, amount: int) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # no thread: this process may fork
            self._bar = tqdm(
                desc=self._label,
                total=self._total if self._total > 0 else None,
                initial=self._done,
                unit=self._unit,
                unit_scale=True,
                unit_divisor=1024 if self._unit == "B" else 1000,
                leave=False,
            )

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
