"""--daemon: going into the background, while the command that was typed waits for the outcome."""

from __future__ import annotations

import os
from collections.abc import Iterable

import daemon

from blobio.errors import BlobioError

_READY = b"\n"


class Starter:
    """The daemon's line to the command that started it."""

    def __init__(self, pipe: int) -> None:
        self._pipe = pipe

    def tell(self, failure: str = "") -> None:
        if self._pipe >= 0:
            try:
                os.write(self._pipe, os.fsencode(failure) or _READY)
            except OSError:  # it was interrupted
                pass
            os.close(self._pipe)
            self._pipe = -1


def detach(kept: Iterable[int]) -> Starter:
    """Return in the daemon. The calling process exits once that is ready, or raises its failure."""
    reader, writer = os.pipe()
    starter_pid = os.getpid()
    if pid := os.fork():
        os.close(writer)
        outcome = os.read(reader, 1 << 16)
        os.waitpid(pid, 0)
        if outcome == _READY:
            raise SystemExit(0)
        raise BlobioError(os.fsdecode(outcome) or "the daemon died before it was ready")
    umask = os.umask(0)
    daemon.DaemonContext(
        detach_process=True,
        files_preserve=[writer, *kept],
        umask=umask,
        signal_map={},
        prevent_core=False,
    ).open()
    if os.environ.get("WATCHDOG_PID") == str(starter_pid):
        os.environ["WATCHDOG_PID"] = str(os.getpid())
    return Starter(writer)
