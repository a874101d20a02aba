"""When maintenance runs and how much it keeps, so that --cacher-size and --min-free hold."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

from biod.cacher.database import Database
from biod.cacher.entry_log import RECORD
from biod.cacher.maintenance import Maintenance
from biod.process.context import Context
from biod.service import log
from blobio.errors import BlobioError, Failure, NoSpace, describe

_HIGH_WATER = 0.9  # of the ceiling: eviction begins, while writes can still go on
_LOW_WATER = 0.7  # and ends, so that the next is not due at once
_MARGIN = 128 << 10  # of the disk, left for deletes and for an empty generation
_EMPTY = 16 << 10  # more than an empty generation takes
_RETRY = 10.0
_MOST_LOGGED = 1 << 31  # serial numbers have 32 bits
_CHECKPOINT_ENTRIES = 1 << 17  # these two bound what is replayed after a crash
_CHECKPOINT_EVERY = 30.0

Watcher = Callable[[Failure | None], None]


class Upkeep:
    def __init__(self, context: Context, database: Database) -> None:
        self._context = context
        self._database = database
        self._limit = context.config.cacher_size
        self._run: Maintenance | None = None
        self._asked: list[tuple[Watcher, float | None]] = []  # waiting for the next run
        self._watchers: list[Watcher] = []  # for the run under way
        self._served: list[Watcher] = []  # for the old generation to leave the disk
        self._wants_eviction = False
        self._due = database.current.number / 1e6 + context.config.cacher_every
        self._not_before = self._next_reclaim = 0.0
        self._garbage_left = 0  # by the last run
        self._next_checkpoint = time.monotonic() + _CHECKPOINT_EVERY

    @property
    def is_busy(self) -> bool:
        return bool(self._run or self._asked)

    def ask(self, watcher: Watcher, expire: float | None) -> None:
        self._asked.append((watcher, expire))

    def step(self) -> None:
        """Do a little of what is due. Nothing may be staged."""
        if self._run is None and 0 < self._limit < self._database.current.size:
            self._wants_eviction = True  # the limit was lowered, or deletes have grown the log
        is_due = time.time() >= self._due or self._database.current.log.count >= _MOST_LOGGED
        is_due = (is_due or self._wants_eviction) and time.monotonic() >= self._not_before
        if self._run is None and (self._asked or is_due):
            self._begin(incoming=0)
        self._advance()
        with contextlib.suppress(OSError):  # each is tried again
            self._database.release()
            self._checkpoint()
            self._database.current.uses.is_frozen = not self._context.root.space.total()
        while self._served and not self._database.gate.is_closed:
            self._served.pop()(None)

    def make_room(self, weight: int, settle: Callable[[], None]) -> None:
        """Return once this much may be written, or raise NoSpace.

        `settle` is called before each step that the writer must wait for, and commits the staged.
        """
        if not self._fits(weight):
            settle()
            self._finish(settle)
            if not self._fits(weight) and self._may_gain(weight):
                self._wants_eviction = bool(self._limit)
                self._begin(weight)
                self._finish(settle)
            if not self._fits(weight):
                self._context.root.space.require(weight + _MARGIN)
                raise NoSpace("No space left in the cache")
        is_high = self._database.current.size + weight > _HIGH_WATER * self._ceiling()
        if self._limit and is_high and not self._run:
            self._wants_eviction = True

    def close(self) -> None:
        if self._run:
            self._run.steps.close()
        with contextlib.suppress(OSError):
            self._database.current.checkpoint()

    def _room(self) -> int:
        return self._context.root.space.usable() - _MARGIN

    def _ceiling(self) -> int:
        """On a tight disk, evict while there is still room to copy what stays."""
        return min(self._limit, (self._database.current.size + self._room()) * 2 // 3)

    def _fits(self, weight: int) -> bool:
        if 0 < self._limit < self._database.current.size + weight:
            return False
        return weight + (weight + self._run.still_needs if self._run else 0) <= self._room()

    def _may_gain(self, weight: int) -> bool:
        size = self._database.current.size
        if size + self._room() < weight + _EMPTY:
            return False
        has_new_garbage = self._garbage() - self._garbage_left > size // 100
        return bool(self._limit) or has_new_garbage or time.monotonic() >= self._next_reclaim

    def _garbage(self) -> int:
        generation = self._database.current
        header = generation.index.header
        dead_records = generation.log.count - header.keys
        return generation.data_end - header.live_bytes + dead_records * RECORD

    def _begin(self, incoming: int) -> None:
        config, room = self._context.config, self._room()
        ages = [config.cacher_expire or None, *(age for _, age in self._asked)]
        expire = min((age for age in ages if age is not None), default=None)
        self._watchers, self._asked = [watcher for watcher, _ in self._asked], []
        self._due = time.time() + config.cacher_every
        keep = most = None
        if self._wants_eviction:
            whole = min(self._limit, self._database.current.size + room)
            most = max(0, min(room, whole - incoming) - _EMPTY)
            keep = max(0, min(most, int(min(_LOW_WATER * self._ceiling(), _HIGH_WATER * room))))
        self._run = Maintenance(self._context, self._database, expire, room, keep, most)
        self._wants_eviction = False

    def _finish(self, settle: Callable[[], None]) -> None:
        while self._run:
            settle()
            self._advance()
        self._database.release()

    def _advance(self) -> None:
        if self._run is None:
            return
        try:
            next(self._run.steps)
            self._context.beat()
            return
        except StopIteration:
            self._served += self._watchers
        except (BlobioError, OSError) as error:
            log.error(f"maintenance failed, and the cache stays as it was: {describe(error)}")
            self._not_before = time.monotonic() + _RETRY
            for watcher in self._watchers:
                watcher(error)
        self._run, self._watchers = None, []
        self._garbage_left, self._next_reclaim = self._garbage(), time.monotonic() + _RETRY

    def _checkpoint(self) -> None:
        generation = self._database.current
        behind = generation.log.count - generation.index.header.synced
        if behind >= _CHECKPOINT_ENTRIES or time.monotonic() >= self._next_checkpoint:
            self._next_checkpoint = time.monotonic() + _CHECKPOINT_EVERY
            generation.checkpoint()
