"""The arborist's chores in a root that has packs: indexing, compaction and pruning."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator

from biod.process.context import Context
from biod.service import log
from blobio.errors import BlobioError, describe
from blobio.outage import Outage
from blobio.store.packs.compaction import compact
from blobio.store.packs.store import PackStore
from blobio.tenure import DEFAULT_GRACE
from blobio.units import format_size

_WASTE, _LEAST_WASTE = 0.25, 64 << 10
_LOOK_EVERY = 1.0
_SLICE = 0.2  # of compaction, between the other chores
_LONG_TAIL = 2048


class PackUpkeep:
    """It also keeps the packs open, which spares each forked worker the check for a crash."""

    def __init__(self, packs: PackStore) -> None:
        self._packs = packs
        self._steps: Iterator[bool] | None = None
        self._seen = self._looked_at = (0, 0)
        self._next_look = 0.0
        self._outage = Outage(
            log.error, "cannot tend the packs: {cause}", "the packs are in order", log.info, (1, 60)
        )

    def check(self) -> None:
        if self._outage.may_try():
            try:
                self._tend()
                self._outage.ended()
            except (BlobioError, OSError) as error:
                self._steps = None
                self._outage.failed(error)

    def _tend(self) -> None:
        pack_log = self._packs.log
        with pack_log.mutex:
            pack_log.refresh()
            seen, self._seen = self._seen, (pack_log.pack, pack_log.end)
            if not pack_log.is_writable:
                return
            if seen == self._seen or len(pack_log.tail) >= _LONG_TAIL:
                pack_log.try_checkpoint()
            pack_log.try_begin_pack_early()
        if not self._steps and self._looked_at != self._seen and time.monotonic() > self._next_look:
            self._steps = compact(self._packs, _WASTE, _LEAST_WASTE)
        deadline = time.monotonic() + _SLICE
        while self._steps and time.monotonic() < deadline:
            if (has_stepped := next(self._steps, None)) is None:
                self._steps, self._looked_at = None, self._seen
                self._next_look = time.monotonic() + _LOOK_EVERY
            elif not has_stepped:
                return

    def pause(self) -> None:
        """Let go of the lock on compaction. The next one goes on from here."""
        self._steps, self._looked_at = None, (0, 0)


class Pruner:
    """The time of the last prune is that of a file, so a restart neither repeats nor delays one."""

    def __init__(self, context: Context, pause_compaction: Callable[[], None]) -> None:
        self._context = context
        self._pause_compaction = pause_compaction
        self._stamp = f"{context.root.local.data}/pruned"
        self._last = os.path.getmtime(self._stamp) if os.path.exists(self._stamp) else 0.0

    def check(self) -> None:
        root = self._context.root
        if abs(time.time() - self._last) < self._context.config.prune_every:
            return
        self._pause_compaction()
        try:
            count, size = root.prune(True, DEFAULT_GRACE, f"arborist~pid={os.getpid()}")
            root.disk.write_file(self._stamp, b"")
            if count:
                log.info(f"pruned {count:,} blob(s), {format_size(size)}")
        except (BlobioError, OSError) as error:
            log.error(f"cannot prune: {describe(error)}")
        self._last = time.time()
