"""Keeping a cache within its size and its disk, by removing the least recently used clean blobs."""

from __future__ import annotations

import heapq
import os
from collections.abc import Collection

from blobio.tiers.store import TieredStore
from blobio.unix.disk import remove

_CANDIDATES = 50_000  # the oldest files that one scan remembers
_LOW_WATER = 0.9  # evicting a little more saves a scan for each new blob
_BLOCK = 4096
_HEADROOM_SHARE, _MOST_HEADROOM = 0.05, 1 << 30


def shortfall(store: TieredStore) -> int:
    """Return how far the disk is from having the room that is kept free for puts."""
    usage = os.statvfs(store.dirty.data)
    headroom = min(int(usage.f_blocks * usage.f_frsize * _HEADROOM_SHARE), _MOST_HEADROOM)
    return headroom - store.clean.space.usable()


def evict(store: TieredStore, spared: Collection[str]) -> int:
    """Make room, as far as clean blobs allow. Return how much of the disk the blobs then use."""
    limit = store.clean.size_limit
    while True:
        used, oldest = _scan(store, spared)
        excess = 2 * shortfall(store)
        if 0 < limit < used:
            excess = max(excess, used - int(limit * _LOW_WATER))
        for size, path in oldest:
            if excess <= 0 or store.clean.source.is_in_doubt():
                return used
            remove(path)
            used, excess = used - size, excess - size
        if len(oldest) < _CANDIDATES:
            return used


def _scan(store: TieredStore, spared: Collection[str]) -> tuple[int, list[tuple[int, str]]]:
    """Return the disk used, and the size and path of the clean files that have waited longest."""
    used = 0
    for _, size in store.dirty.listing():
        store.observer.alive()
        used += size + -size % _BLOCK
    newest_first: list[tuple[int, int, str]] = []
    for udig, path in store.clean.files():
        store.observer.alive()
        try:
            status = os.stat(path)
        except FileNotFoundError:
            continue
        used += (size := max(status.st_size, status.st_blocks * 512))
        if udig not in spared:
            add = heapq.heappushpop if len(newest_first) == _CANDIDATES else heapq.heappush
            add(newest_first, (-status.st_mtime_ns, size, path))
    return used, [(size, path) for _, size, path in sorted(newest_first, reverse=True)]
