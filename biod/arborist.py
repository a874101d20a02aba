"""The arborist: tidies the store, so that no request has to wait for that."""

from __future__ import annotations

import os
import select
import time

from biod import log
from biod.scoreboard import BEAT
from biod.signals import wake_on_term
from blobio.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.site import Site
    from blobio.root import Root

_SWEEP_EVERY = 60.0
_WATCH_CACHE_EVERY = 0.1


def sweep(root: Root) -> None:
    """Clear away what killed processes left."""
    try:
        if count := root.tree.scratch.sweep():
            log.info(f"swept {count} abandoned file(s) from {root.tree.scratch.folder}")
        root.wraps.undo_interrupted()
    except OSError as error:
        log.error(f"cannot sweep: {describe(error)}")


def run(site: Site, chores: int) -> None:
    """Each chore is a line: `sweep`, or `trim FOLDER`."""
    poller = select.poll()
    for fd in (chores, site.retire, wake_on_term()):
        poller.register(fd, select.POLLIN)
    next_sweep, evictor = 0.0, None
    if site.config.cache_size:
        from biod.tiers.evictor import Evictor

        evictor = Evictor(site)
    while True:
        site.row[BEAT] = 0
        rest = _WATCH_CACHE_EVERY if evictor else max(0, next_sweep - time.monotonic())
        ready = {fd for fd, _ in poller.poll(rest * 1000)}
        site.beat()
        if evictor:
            evictor.check()
        for chore in _read_chores(chores):
            verb, _, folder = os.fsdecode(chore).partition(" ")
            if verb == "trim":
                site.root.tree.layout.trim(os.path.join(site.root.path, folder))
            else:
                next_sweep = 0
        if time.monotonic() >= next_sweep:
            sweep(site.root)
            next_sweep = time.monotonic() + _SWEEP_EVERY
        if ready - {chores}:
            return


def _read_chores(pipe: int) -> list[bytes]:
    try:
        return os.read(pipe, 1 << 20).splitlines()  # all that a pipe holds, so no line is cut
    except BlockingIOError:
        return []
