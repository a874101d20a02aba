"""The arborist's watch on --cache-size, and on the room that puts need."""

from __future__ import annotations

import math
import time

from biod.process.context import ConnectionLost
from biod.process.scoreboard import GROWN
from biod.service import log
from blobio.errors import BlobioError, describe
from blobio.tiers.eviction import evict, shortfall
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
        self._earliest = 0.0
        self._latest = 0.0 if self._store.clean.size_limit else math.inf

    def check(self) -> None:
        context, start = self._context, time.monotonic()
        grown = context.board.total(GROWN)
        is_stuck = True
        try:
            may_be_full = self._is_full(self._used + grown - self._grown)
            if start < (self._earliest if may_be_full else self._latest):
                return
            self._used, self._grown = evict(self._store, set(context.root.wraps.unrolled())), grown
            is_stuck = self._is_full(self._used)  # what is left is dirty, or is not ours
        except ConnectionLost:
            return
        except (BlobioError, OSError) as error:
            log.error(f"cannot evict: {describe(error)}")
        now = time.monotonic()
        self._earliest = now + is_stuck * max(_RETRY_EVERY, 5 * (now - start))
        rest = max(_SCAN_EVERY, 100 * (now - start))
        self._latest = now + rest if self._store.clean.size_limit else math.inf

    def _is_full(self, used: int) -> bool:
        return 0 < self._store.clean.size_limit < used or shortfall(self._store) > 0
