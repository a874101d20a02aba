"""Requests that the master serves to itself before it forks.

Code that runs for the first time fills caches all over memory, and a forked worker would copy each
page so touched. These requests are for the empty blob, and leave no record and no count.
"""

from __future__ import annotations

import _socket
import os

from biod import worker
from biod.process.context import Context
from biod.process.scoreboard import Scoreboard
from biod.requests.access import Peer
from biod.settings.config import Config
from blobio.address import ONE_STAGE
from blobio.udig import empty_udig
from blobio.unix.disk import Descriptor

_ROUNDS = 10  # the interpreter specialises a function after its first few calls
_UNUSED_DESCRIPTOR = 1 << 30


def warm_up(context: Context) -> None:
    stage = Context(Config({}), context.root, Scoreboard(1))
    with Descriptor(os.open(os.devnull, os.O_WRONLY)) as nowhere:
        stage.records = nowhere.fd
        for _ in range(_ROUNDS):
            for verb in ("get", "put"):
                for algorithm in ("sha", "sha256"):
                    _serve(stage, f"{verb} {empty_udig(algorithm)}\n".encode())
    os.closerange(_UNUSED_DESCRIPTOR, _UNUSED_DESCRIPTOR + 1)
    context.configure(context.config, context.root)


def _serve(stage: Context, request: bytes) -> None:
    ours, theirs = _socket.socketpair()
    ours.setblocking(False)
    worker.serve(stage, (ours.detach(), ONE_STAGE, Peer("self~rehearsal")), request)
    theirs.close()
