"""The uploader's thread that sends the backlog, and tries again what has failed."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable

from biod.process.context import Context
from biod.process.scoreboard import GROWN, OK, VERB
from biod.service import log
from biod.tiers.upstream import backlog
from blobio.errors import BlobioError, describe
from blobio.outage import Outage
from blobio.tiers import drain
from blobio.tiers.store import TieredStore
from blobio.unix.disk import remove

_LOOK_EVERY = 0.1
_SCAN_EVERY = 10.0  # for blobs that came by inetd or fs:, which no counter shows
_DELAYS = 0.25, 30.0
_MOST_REMEMBERED = 100_000
_MOST_LOGGED = 10  # failures in one pass


class Pusher:
    """`after` is called at the end of each pass over the dirty blobs."""

    def __init__(
        self, context: Context, store: TieredStore, after: Callable[[], None] = lambda: None
    ) -> None:
        self.wake = threading.Event()
        self._context = context
        self._store = store
        self._after = after
        self._refused: set[str] = set()  # left out of the passes until their own timer is due
        self._retry = Outage(lambda _: None, "", "", delays=_DELAYS)
        self._outage = Outage(
            log.error,
            "cannot upload, and will try again: {cause}",
            "uploads have caught up",
            log.info,
            _DELAYS,
        )
        self._stamp = f"{store.clean.source.folder}/behind"  # its age outlives a restart

    def run(self) -> None:
        with contextlib.suppress(OSError):
            backlog.since = os.path.getmtime(self._stamp)
        while True:
            seen = self._activity()
            self.wake.clear()
            try:
                self._push()
            except (BlobioError, OSError) as error:
                self._outage.failed(error)
                self._note_behind()
                time.sleep(_LOOK_EVERY)  # whatever wakes us, a flush gets its turn
                self.wake.wait(self._outage.delay)
            else:
                self._outage.ended()
                self._rest(seen)

    def flush(self) -> None:
        try:
            drain.flush(self._store)
        finally:
            self.wake.set()
        self._after()

    def _activity(self) -> tuple[int, int, bool]:
        total = self._context.board.total
        return total(GROWN), total(VERB["wrap"] + OK), self._store.clean.source.is_in_doubt()

    def _rest(self, seen: tuple[int, int, bool]) -> None:
        next_scan = time.monotonic() + _SCAN_EVERY
        while not self.wake.wait(_LOOK_EVERY) and self._activity() == seen:
            if time.monotonic() >= next_scan or (self._refused and self._retry.may_try()):
                return

    def _has_backlog(self) -> bool:
        return bool(self._store.dirty.list("", 1)) or self._store.clean.source.is_in_doubt()

    def _push(self) -> None:
        began = time.time()
        backlog.since = (backlog.since or began) if self._has_backlog() else 0
        is_retry = self._retry.may_try() or not backlog.since
        failed, count = set() if is_retry else set(self._refused), 0
        for subject, failure in drain.push(self._store, frozenset(failed)):
            if subject not in self._refused and (count := count + 1) <= _MOST_LOGGED:
                log.error(f"cannot upload {subject}, and will try again: {describe(failure)}")
            if len(failed) < _MOST_REMEMBERED:
                failed.add(subject)
        if count > _MOST_LOGGED:
            log.error(f"cannot upload {count - _MOST_LOGGED:,} more blobs either")
        if self._refused and not failed:
            log.info("the refused blobs have been uploaded")
        self._refused, backlog.refused = failed, len(failed)
        if not failed:
            self._retry.ended()
            backlog.since = began if self._has_backlog() else 0
            with contextlib.suppress(OSError):
                remove(self._stamp)
        elif is_retry:
            self._retry.failed(BlobioError())
            self._note_behind()
        if len(failed) == _MOST_REMEMBERED:  # the rest cannot be left out, so slow down instead
            self.wake.wait(self._retry.delay)
        self._after()

    def _note_behind(self) -> None:
        with contextlib.suppress(OSError):
            if backlog.since and not os.path.exists(self._stamp):
                os.close(self._store.clean.disk.create(self._stamp))
                os.utime(self._stamp, (backlog.since, backlog.since))
