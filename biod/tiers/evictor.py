"""The arborist's watch on --cache-size."""

from __future__ import annotations

import time

from biod.process.context import ConnectionLost
from biod.process.scoreboard import GROWN
from biod.service import log
from blobio.errors import describe
from blobio.tiers.eviction import evict
from blobio.tiers.store import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context

_SCAN_EVERY = 60.0
_RETRY_EVERY = 0.5


class Evictor:
    """Measures the disk only when the workers' count of new bytes says that it may be full."""

    def __init__(self, context: Context) -> None:
        assert isinstance(context.store, TieredStore)
        self._context = context
        self._store = context.store
        self._used = self._grown = 0
        self._earliest = self._latest = 0.0

    def check(self) -> None:
        context, start = self._context, time.monotonic()
        grown = context.board.total(GROWN)
        may_be_full = self._used + grown - self._grown > self._store.cache_size
        if start < (self._earliest if may_be_full else self._latest):
            return
        try:
            self._used, self._grown = evict(self._store, set(context.root.wraps.unrolled())), grown
        except ConnectionLost:
            return
        except OSError as error:
            log.error(f"cannot evict: {describe(error)}")
        now = time.monotonic()
        is_stuck = self._used > self._store.cache_size  # what is left is dirty
        self._earliest = now + is_stuck * max(_RETRY_EVERY, 5 * (now - start))
        self._latest = now + max(_SCAN_EVERY, 100 * (now - start))
