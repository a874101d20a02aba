"""The arborist: tidies the store, so that no request has to wait for that."""

from __future__ import annotations

import os
import select
import time

from biod.layers import LAYERS
from biod.process.context import ConnectionLost
from biod.process.scoreboard import BEAT
from biod.process.signals import wake_on_term
from biod.service import log
from blobio.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context
    from biod.upkeep import PackUpkeep, Pruner
    from blobio.root import Root

_SWEEP_EVERY = 60.0
_CHORES_EVERY = 0.1
_IDLE_REST = 1.0  # to notice the first pack


def sweep(root: Root) -> None:
    """Clear away what killed processes left."""
    try:
        if count := root.tree.scratch.sweep():
            log.info(f"swept {count} abandoned file(s) from {root.tree.scratch.folder}")
        root.wraps.undo_interrupted()
    except OSError as error:
        log.error(f"cannot sweep: {describe(error)}")


def run(context: Context, requests: int) -> None:
    """Each request is a line: `sweep`, or `trim FOLDER`."""
    poller = select.poll()
    for fd in (requests, context.retire, wake_on_term()):
        poller.register(fd, select.POLLIN)
    next_sweep = 0.0
    hooks = (layer.chore for layer in LAYERS if layer.chore)
    chores = [hook.load()(context) for hook in hooks if hook.applies(context.config)]
    upkeep = _Upkeep(context)
    while True:
        context.row[BEAT] = 0
        rest = _CHORES_EVERY if chores or upkeep.packs else _IDLE_REST
        ready = {fd for fd, _ in poller.poll(rest * 1000)}
        context.beat()
        try:
            for chore in (*chores, upkeep):
                chore.check()
        except ConnectionLost:  # the server is stopping
            return
        for request in _read_requests(requests):
            verb, _, folder = os.fsdecode(request).partition(" ")
            if verb == "trim":
                context.root.tree.layout.trim(os.path.join(context.root.path, folder))
            else:
                next_sweep = 0
        if time.monotonic() >= next_sweep:
            sweep(context.root)
            next_sweep = time.monotonic() + _SWEEP_EVERY
        if ready - {requests}:
            return


class _Upkeep:
    """Loads the chores of packs and names once a root has any."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.packs: PackUpkeep | None = None
        self._pruner: Pruner | None = None

    def check(self) -> None:
        context = self._context
        if not self.packs and (store := context.root.local.packs()):
            from biod.upkeep import PackUpkeep

            self.packs = PackUpkeep(store)
        if not self._pruner and context.config.prune_every and not context.config.read_only:
            from biod.upkeep import Pruner

            self._pruner = Pruner(context, lambda: self.packs.pause() if self.packs else None)
        if self.packs:
            self.packs.check()
        if self._pruner:
            self._pruner.check()


def _read_requests(pipe: int) -> list[bytes]:
    try:
        return os.read(pipe, 1 << 20).splitlines()  # all that a pipe holds, so no line is cut
    except BlockingIOError:
        return []
