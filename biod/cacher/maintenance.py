"""Copying the live entries into a new generation, a short step at a time between writes."""

from __future__ import annotations

import time
from collections.abc import Generator, Iterator

from biod.cacher.database import Database, Generation
from biod.cacher.queries import PlainGate
from blobio.cacher.packets import ENTRY
from blobio.unix.disk import read_span

OVERHEAD = 160  # about what an entry takes in the index and the log
_LOW_WATER = 0.7  # of --cacher-size, so that the next run is not due at once
_STEP = 1024
_SYNC_EVERY = 32 << 20  # so that no one sync holds up the writers for long

Steps = Generator[float]  # yields how long to rest before the next step


def maintain(database: Database, gate: PlainGate, expire: float | None, size_limit: int) -> Steps:
    old = database.current
    cutoff = 0.0 if expire is None else time.time() - expire
    surveyed = old.writes
    keys = weight = 0
    for first in range(0, surveyed, _STEP):
        for entry_time, _, begin, end in old.live_entries(first, min(first + _STEP, surveyed)):
            if entry_time > cutoff:
                keys, weight = keys + 1, weight + end - begin + OVERHEAD
        yield 0
    is_over = bool(size_limit) and old.size > size_limit
    if keys == surveyed and old.data_end <= old.index.live_bytes and not is_over:
        return
    excess = weight - size_limit * _LOW_WATER if is_over else 0
    new = None
    try:
        new = database.begin_next(int(keys * (1 - max(0, excess) / (weight or 1))))
        copier = _Copier(old, new, database, surveyed, cutoff, excess)
        yield from copier.catch_up()
        while not gate.try_close():
            yield 0.1
            yield from copier.catch_up()
        database.switch_to(new)
    finally:
        gate.reopen(has_switched=database.current is not old)
        if loser := (old if database.current is new else new):
            loser.close()
        database.remove_others()


class _Copier:
    def __init__(
        self,
        old: Generation,
        new: Generation,
        database: Database,
        surveyed: int,
        cutoff: float,
        excess: float,
    ) -> None:
        self._old = old
        self._new = new
        self._disk = database.disk
        self._surveyed = surveyed  # later writes are kept whatever their age
        self._cutoff = cutoff
        self._excess = excess
        self._done = 0
        self._synced = 0

    def catch_up(self) -> Iterator[float]:
        """End with every write copied. Each step gains on the writers, however fast they are."""
        old = self._old
        known = old.writes
        while self._done < old.writes:
            last = min(old.writes, self._done + _STEP + old.writes - known)
            last = min(last, self._surveyed) if self._done < self._surveyed else last
            known = old.writes
            entries = [each for each in old.live_entries(self._done, last) if self._keeps(*each)]
            yield from self._copy(entries)
            self._done = last
            if self._done < old.writes:
                yield 0

    def _keeps(self, entry_time: int, _: bytes, begin: int, end: int) -> bool:
        if self._done >= self._surveyed:
            return True
        if entry_time <= self._cutoff:
            return False
        if self._excess > 0:  # the oldest come first
            self._excess -= end - begin + OVERHEAD
            return False
        return True

    def _copy(self, entries: list[tuple[int, bytes, int, int]]) -> Iterator[float]:
        new, moved = self._new, []
        runs: list[list[int]] = []
        position = new.data_end
        for entry_time, key, begin, end in entries:
            moved.append(ENTRY.pack(entry_time, key, position, position + end - begin))
            position += end - begin
            if runs and runs[-1][1] == begin:
                runs[-1][1] = end
            else:
                runs.append([begin, end])
        for begin, end in runs:
            for chunk in read_span(self._old.data, begin, end):
                new.append(chunk)
                if new.data_end - self._synced >= _SYNC_EVERY:
                    self._disk.sync_all([new.data])
                    self._synced = new.data_end
                    if self._done < self._surveyed:  # past that, a pause lets the writers pull away
                        yield 0
        if moved:
            new.commit(moved)
