"""Copying the live entries into a new generation, a short step at a time between writes."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Generator, Iterator

from biod.cacher import uses
from biod.cacher.damage import Restart, report
from biod.cacher.database import Database
from biod.cacher.entries import OVERHEAD, deletion, is_deletion
from biod.cacher.generation import Generation
from biod.cacher.holes import free_in_place
from biod.process.context import Context
from blobio.blob import SMALL
from blobio.cacher.data_file import checked_chunks
from blobio.cacher.packets import ENTRY, Fields
from blobio.errors import Corrupt, NoSpace
from blobio.unix.disk import is_full

_STEP = 1024
_SYNC_EVERY = 32 << 20  # so that no one sync holds up the writers for long
_AGE_BITS = 7  # ages that agree in these first bits count as one, so few need be told apart


class Maintenance:
    """One run. An entry's weight is what it takes on the disk, and `room` is what a copy may take.

    With `keep`, the least recently used are evicted down to that weight. Some of them may be used
    again before they are reached, and are then kept too, up to `most`.
    """

    def __init__(
        self,
        context: Context,
        database: Database,
        expire: float | None,
        room: int,
        keep: int | None = None,
        most: int | None = None,
    ) -> None:
        self._context = context
        self._database = database
        self._old = old = database.current
        self._cutoff = 0.0 if expire is None else time.time() - expire
        self._room = room
        self._keep = keep
        self._allowance = float("inf") if most is None else most
        self._began = uses.now()
        self._surveyed = old.log.count  # later writes are kept whatever their age
        self._oldest_kept = float("inf")
        self._excess = 0  # how much of that age must go
        self._planned = old.size if keep is None else keep
        self._size_at_start = old.size
        self._new: Generation | None = None
        self._done = self._synced = 0
        self._unwritten = bytearray()
        self.steps = self._run()

    @property
    def still_needs(self) -> int:
        """How much more of the disk the copy will take."""
        copied = self._new.size if self._new else 0
        return max(0, self._planned + self._old.size - self._size_at_start - copied)

    def _run(self) -> Generator[None]:
        old, database = self._old, self._database
        weights: Counter[int] = Counter()
        keys = 0
        for first in range(0, self._surveyed, _STEP):
            for entry, is_live in old.history(first, min(first + _STEP, self._surveyed)):
                _, entry_time, begin, end, _, serial = ENTRY.unpack(entry)
                if is_live and entry_time > self._cutoff:
                    weights[self._age(serial, entry_time)] += end - begin + OVERHEAD
                    keys += 1
            yield
        self._plan(weights)
        is_tidy = keys == self._surveyed and old.data_end <= old.index.header.live_bytes
        if is_tidy and self._planned == weights.total():
            return
        if self._planned > max(0, self._room):
            freed = free_in_place(self._context, database, self._cutoff)
            if self._planned > self._room + freed:
                if freed:
                    return
                raise NoSpace("No space left on device for a copy of the live values")
        try:
            self._new = new = self._begin()
            yield from self._catch_up(new)
            database.switch_to(new, moves_values=True)
        finally:
            if loser := (old if database.current is self._new else self._new):
                loser.close()
            database.remove_all_but(database.current.number)

    def _age(self, serial: int, entry_time: int) -> int:
        age = max(0, self._began - self._old.uses.last_use(serial, entry_time))
        shift = max(0, age.bit_length() - _AGE_BITS)
        return age >> shift << shift

    def _plan(self, weights: Counter[int]) -> None:
        self._planned = 0
        for age in sorted(weights):
            self._planned += weights[age]
            if self._keep is not None and self._planned > self._keep:
                self._oldest_kept, self._excess = age, self._planned - self._keep
                self._planned = self._keep
                return

    def _begin(self) -> Generation:
        try:
            return self._database.begin_next()
        except OSError as error:
            has_values = self._planned or self._old.log.count > self._surveyed
            if not is_full(error) or has_values or self._database.gate.is_held:
                raise
        self._database.remove_all_but(None)
        raise Restart(
            "the disk is too full even for an empty generation, so the old one went first"
        )

    def _catch_up(self, new: Generation) -> Iterator[None]:
        """End with every write copied. Each step gains on the writers, however fast they are."""
        log = self._old.log
        known = log.count
        while self._done < log.count:
            last = min(log.count, self._done + _STEP + log.count - known)
            last = min(last, self._surveyed) if self._done < self._surveyed else last
            known = log.count
            yield from self._copy_step(new, last)
            self._done = last
            if self._done < log.count:
                yield

    def _copy_step(self, new: Generation, last: int) -> Iterator[None]:
        is_late, last_uses = self._done >= self._surveyed, []
        for entry, is_live in self._old.history(self._done, last):
            key, entry_time, begin, end, checksum, serial = fields = ENTRY.unpack(entry)
            place = new.data_end + len(self._unwritten)
            is_wanted = is_live and (is_late or self._keeps(fields))
            if is_wanted and (yield from self._copy_value(new, fields, may_pause=not is_late)):
                new.staged.append((key, entry_time, place, place + end - begin, checksum))
            elif is_late and (is_live or is_deletion(entry)):  # an earlier value may be copied
                new.staged.append(deletion(key))
            else:
                continue
            last_uses.append(self._old.uses.last_use(serial, entry_time))
        self._write(new)
        new.commit(last_uses)

    def _keeps(self, entry: Fields) -> bool:
        _, entry_time, begin, end, _, serial = entry
        age, weight = self._age(serial, entry_time), end - begin + OVERHEAD
        if entry_time <= self._cutoff or age > self._oldest_kept or weight > self._allowance:
            return False
        if age == self._oldest_kept and self._excess > 0:  # the earliest written come first
            self._excess -= weight
            return False
        self._allowance -= weight
        return True

    def _copy_value(
        self, new: Generation, entry: Fields, may_pause: bool
    ) -> Generator[None, None, bool]:
        """Return whether the value is sound. A pause late in the run lets the writers pull away."""
        place = new.data_end + len(self._unwritten)
        try:
            for chunk in checked_chunks(self._old.data, entry):
                self._unwritten += chunk
                if len(self._unwritten) >= SMALL:
                    self._write(new)
                if new.data_end - self._synced >= _SYNC_EVERY:
                    self._database.disk.sync_all([new.data])
                    self._synced = new.data_end
                    if may_pause:
                        yield
        except Corrupt as error:
            report(self._context, f"maintenance dropped a value: {error}")
            self._write(new)
            new.cut_back(place)
            return False
        return True

    def _write(self, new: Generation) -> None:
        if self._unwritten:
            self._context.guard_min_free(len(self._unwritten))
            new.append(bytes(self._unwritten))
            self._unwritten.clear()
        self._context.beat()
