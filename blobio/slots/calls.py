"""Calls to several servers at once, any of which may be left behind."""

from __future__ import annotations

import _thread
import queue
import random
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from blobio.errors import BlobioError

Key = TypeVar("Key")
Result = TypeVar("Result")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 2.0
_dice = random.SystemRandom()  # rivals that were forked, or seeded alike, must not pause alike


def back_off(attempt: int, cost: float = 0) -> None:
    """`cost` is how long the failed attempt took: a rival's is likely to take as long."""
    longest = min(_FIRST_PAUSE * 2 ** min(attempt, 16), _LONGEST_PAUSE)
    time.sleep(_dice.uniform(0, max(longest, cost * min(attempt - 1, 4))))


class Calls(Generic[Key, Result]):
    """Each call has a daemon thread, so one that hangs delays neither the rest nor the exit."""

    def __init__(self) -> None:
        self.pending: set[Key] = set()
        self._done: queue.SimpleQueue[tuple[Key, Result | Exception]] = queue.SimpleQueue()

    def start(self, key: Key, work: Callable[[], Result], inline: bool = False) -> None:
        def run() -> None:
            try:
                self._done.put((key, work()))
            except Exception as error:
                self._done.put((key, error))

        self.pending.add(key)
        if inline:
            run()
        else:
            _thread.start_new_thread(run, ())  # Thread.start would wait for it to be scheduled

    def next(self, seconds: float | None = None) -> tuple[Key, Result | BlobioError] | None:
        """Return the next outcome, or None if there is none in time."""
        if not self.pending:
            return None
        try:
            key, outcome = self._done.get(timeout=None if seconds is None else max(seconds, 0))
        except queue.Empty:
            return None
        self.pending.discard(key)
        if isinstance(outcome, BlobioError):
            return key, outcome
        if isinstance(outcome, Exception):
            raise outcome
        return key, outcome

    def outcomes(self, seconds: float | None = None) -> Iterator[tuple[Key, Result | BlobioError]]:
        """Yield every outcome that comes within this time."""
        start = time.monotonic()
        while done := self.next(None if seconds is None else start + seconds - time.monotonic()):
            yield done
