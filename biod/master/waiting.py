"""Where the master keeps connections until their request has arrived.

An idle connection so costs a descriptor, and not a worker.
"""

from __future__ import annotations

import os
import resource
import select
import time

from biod.requests.dispatch import has_request, read_more, refuse_unfinished
from biod.service import log

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context
    from biod.requests.listeners import Arrival

MOST_WAITING = 4096
_RESERVED_DESCRIPTORS = 32


class WaitingConnections:
    def __init__(self, context: Context, poller: select.epoll) -> None:
        self.ready: list[tuple[Arrival, bytes]] = []
        self._context = context
        self._poller = poller
        self._waiting: dict[int, tuple[Arrival, bytes, float]] = {}  # oldest first
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._capacity = max(1, min(MOST_WAITING, limit - _RESERVED_DESCRIPTORS))

    def __bool__(self) -> bool:
        return bool(self._waiting or self.ready)

    def __contains__(self, fd: int) -> bool:
        return fd in self._waiting

    def admit(self, arrival: Arrival, data: bytes = b"") -> None:
        data, is_over = read_more(arrival, data)
        if is_over:
            self._pass_on(arrival, data)
            return
        if len(self._waiting) + len(self.ready) >= self._capacity:
            self.drop_oldest("too many connections are idle")
        self._waiting[arrival[0]] = arrival, data, time.monotonic()
        self._poller.register(arrival[0], select.EPOLLIN)

    def hear(self, fd: int) -> None:
        arrival, data, since = self._waiting[fd]
        data, is_over = read_more(arrival, data)
        self._waiting[fd] = arrival, data, since
        if is_over:
            self._leave(fd)
            self._pass_on(arrival, data)

    def expire(self, patience: float) -> None:
        oldest_allowed = time.monotonic() - patience
        while self._waiting and next(iter(self._waiting.values()))[2] < oldest_allowed:
            self.drop_oldest("timed out before the end of the request line")

    def drop_oldest(self, cause: str) -> bool:
        if not self._waiting:
            return False
        fd = next(iter(self._waiting))
        log.warning(f"{self._waiting[fd][0][2].netflow}: {cause}")
        self._context.count("dropped")
        self._leave(fd)
        os.close(fd)
        return True

    def _leave(self, fd: int) -> None:
        del self._waiting[fd]
        self._poller.unregister(fd)

    def _pass_on(self, arrival: Arrival, data: bytes) -> None:
        fd, dialect, peer = arrival
        if has_request(dialect, data):
            self.ready.append((arrival, data))
            return
        # The client left in mid-line. A fork for each of a crowd would hold up everyone else.
        if data and (answer := refuse_unfinished(self._context, dialect, peer)):
            try:
                os.write(fd, answer)
            except OSError:
                pass
        os.close(fd)
