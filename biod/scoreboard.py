"""Counters in memory that all processes share. Each has a row of its own, so none needs a lock.

A row outlives its process, and the next one to get it counts on.
"""

from __future__ import annotations

import mmap

from biod.access import SLOT_VERBS
from blobio.brr import VERBS

# The upper bounds of the latency histogram, in nanoseconds.
BUCKETS = tuple(
    microseconds * 1000
    for microseconds in (100, 300, 1000, 3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6, 10**7)
)
EVENTS = ("corrupt", "denied", "malformed", "dropped", "unrecorded")

BEAT = 0  # when the process last made progress; 0 while it has nothing to do
CONNECTIONS = 1
CROWDED = 2  # in the master's row: clients are waiting for a worker
EVENT = {name: 3 + index for index, name in enumerate(EVENTS)}

OK, NO, BYTES, NANOSECONDS, FIRST_BUCKET = range(5)
_VERB_WIDTH = FIRST_BUCKET + len(BUCKETS) + 1
VERB = {
    verb: 3 + len(EVENTS) + index * _VERB_WIDTH for index, verb in enumerate(VERBS + SLOT_VERBS)
}
_ROW = max(VERB.values()) + _VERB_WIDTH


class Scoreboard:
    def __init__(self, rows: int) -> None:
        self._cells = memoryview(mmap.mmap(-1, (1 + rows * _ROW) * 8)).cast("q")
        self._free: list[int] = []
        self.master = self.row(self.allot())

    def allot(self) -> int:
        if self._free:
            return self._free.pop()
        self._cells[-1] += 1  # the number of rows ever used
        return self._cells[-1] - 1

    def release(self, index: int) -> None:
        self._cells[index * _ROW + BEAT] = 0
        self._free.append(index)

    def row(self, index: int) -> memoryview:
        return self._cells[index * _ROW : (index + 1) * _ROW]

    def column(self, cell: int) -> memoryview:
        return self._cells[cell : self._cells[-1] * _ROW : _ROW]

    def total(self, cell: int) -> int:
        return sum(self.column(cell))

    def summary(self) -> dict[str, object]:
        requests = {
            verb: {
                "ok": self.total(base + OK),
                "no": self.total(base + NO),
                "bytes": self.total(base + BYTES),
            }
            for verb, base in VERB.items()
        }
        return {
            "requests": requests,
            "bytes_in": requests["put"]["bytes"] + requests["give"]["bytes"],
            "bytes_out": requests["get"]["bytes"] + requests["take"]["bytes"],
            "events": {name: self.total(cell) for name, cell in EVENT.items()},
        }
