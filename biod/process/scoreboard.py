"""Counters in memory that all processes share. Each has a row of its own, so none needs a lock.

A row outlives its process, and the next one to get it counts on.
"""

from __future__ import annotations

import mmap

from biod.layers import LAYERS
from blobio.store.version import NEWEST
from blobio.wire.classic import VERBS

# Those that are not a blob's are counted and guarded, but get no record.
COUNTED = (*VERBS, *(word for layer in LAYERS for word in layer.counted))

# The upper bounds of the latency histogram, in nanoseconds.
LATENCY_BOUNDS = tuple(
    microseconds * 1000
    for microseconds in (100, 300, 1000, 3000, 10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6, 10**7)
)
# Each one's name as a metric, and its meaning.
EVENTS = {
    "corrupt": ("corrupt_blobs", "Damaged blobs found."),
    "denied": ("denied_requests", "Requests denied by a rule or for want of a token."),
    "malformed": ("malformed_requests", "Requests that could not be understood."),
    "dropped": ("dropped_connections", "Connections that timed out or were cut."),
    "unrecorded": ("unsaved_records", "Records that could not be written."),
    **{name: event for layer in LAYERS for name, event in layer.events.items()},
}

BEAT = 0  # when the process last made progress; 0 while it has nothing to do
CONNECTIONS = 1
CROWDED = 2  # in the master's row: clients are waiting for a worker
IS_WORKER = 3
GROWN = 4  # about how much disk a cache's new blobs took
GROUPED = 5  # puts that were held for a group commit
_FIRST_EVENT = 6
EVENT = {name: _FIRST_EVENT + index for index, name in enumerate(EVENTS)}

OK, NO, BYTES, NANOSECONDS, HISTOGRAM = range(5)
_VERB_WIDTH = HISTOGRAM + len(LATENCY_BOUNDS) + 1
_FIRST_VERB = _FIRST_EVENT + len(EVENTS)
VERB = {verb: _FIRST_VERB + index * _VERB_WIDTH for index, verb in enumerate(COUNTED)}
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
        self._cells[index * _ROW + BEAT] = self._cells[index * _ROW + IS_WORKER] = 0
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
            "newest_format": NEWEST,
            "requests": requests,
            "bytes_in": requests["put"]["bytes"] + requests["give"]["bytes"],
            "bytes_out": requests["get"]["bytes"] + requests["take"]["bytes"],
            "events": {name: self.total(cell) for name, cell in EVENT.items()},
        }
