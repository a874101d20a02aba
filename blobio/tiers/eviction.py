"""Keeping a cache within its size, by removing the least recently used clean blobs."""

from __future__ import annotations

import heapq
import os
from collections.abc import Collection, Iterable, Iterator

from blobio.tiers.store import TieredStore
from blobio.unix.disk import remove

_CANDIDATES = 50_000  # the oldest files that one scan remembers
_LOW_WATER = 0.9  # evicting a little more saves a scan for each new blob


def evict(store: TieredStore, spared: Collection[str]) -> int:
    """Bring the disk used by blobs under the cache's size, if clean ones allow. Return it."""
    limit = store.cache_size
    while True:
        layout = store.dirty.layout
        dirty = ((udig, path) for udig in layout.all_udigs() for path in layout.paths(udig))
        used = sum(size for _, size, _, _ in _measured(store, dirty))
        newest_first: list[tuple[int, int, str]] = []
        for last_use, size, udig, path in _measured(store, store.clean_files()):
            used += size
            if udig not in spared:
                is_full = len(newest_first) == _CANDIDATES
                (heapq.heappushpop if is_full else heapq.heappush)(
                    newest_first, (-last_use, size, path)
                )
        if used <= limit:
            return used
        limit = int(store.cache_size * _LOW_WATER)
        for _, size, path in sorted(newest_first, reverse=True):
            remove(path)
            used -= size
            if used <= limit:
                return used
        if len(newest_first) < _CANDIDATES:
            return used


def _measured(
    store: TieredStore, files: Iterable[tuple[str, str]]
) -> Iterator[tuple[int, int, str, str]]:
    for udig, path in files:
        store.observer.alive()
        try:
            status = os.stat(path)
        except FileNotFoundError:
            continue
        yield status.st_mtime_ns, max(status.st_size, status.st_blocks * 512), udig, path
