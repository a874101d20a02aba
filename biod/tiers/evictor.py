"""The arborist's watch on --cache-size."""

from __future__ import annotations

import time

from biod import log
from biod.scoreboard import GROWN
from biod.site import ConnectionLost
from blobio.errors import describe
from blobio.store.eviction import evict
from blobio.store.tiered import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.site import Site

_SCAN_EVERY = 60.0
_RETRY_EVERY = 0.5


class Evictor:
    """Measures the disk only when the workers' count of new bytes says that it may be full."""

    def __init__(self, site: Site) -> None:
        assert isinstance(site.store, TieredStore)
        self._site = site
        self._store = site.store
        self._used = self._grown = 0
        self._earliest = self._latest = 0.0

    def check(self) -> None:
        site, start = self._site, time.monotonic()
        grown = site.board.total(GROWN)
        may_be_full = self._used + grown - self._grown > self._store.cache_size
        if start < (self._earliest if may_be_full else self._latest):
            return
        try:
            self._used, self._grown = evict(self._store, set(site.root.wraps.unrolled())), grown
        except ConnectionLost:
            return
        except OSError as error:
            log.error(f"cannot evict: {describe(error)}")
        now = time.monotonic()
        is_stuck = self._used > self._store.cache_size  # what is left is dirty
        self._earliest = now + is_stuck * max(_RETRY_EVERY, 5 * (now - start))
        self._latest = now + max(_SCAN_EVERY, 100 * (now - start))
