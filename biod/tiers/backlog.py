"""What the uploader knows of the dirty blobs, in memory that all the processes share."""

from __future__ import annotations

import mmap
import time


class Backlog:
    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, 16)).cast("d")

    @property
    def since(self) -> float:
        """About when the oldest dirty blob came, or 0 if there is none."""
        return self._cells[0]

    @since.setter
    def since(self, moment: float) -> None:
        self._cells[0] = moment

    @property
    def refused(self) -> int:
        return int(self._cells[1])

    @refused.setter
    def refused(self, count: int) -> None:
        self._cells[1] = count

    def age(self) -> float:
        return round(max(0.0, time.time() - since), 3) if (since := self.since) else 0
