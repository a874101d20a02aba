"""Where the master keeps connections until their request has arrived.

A new connection, or a kept-alive one between requests, so costs a descriptor, and not a worker.
"""

from __future__ import annotations

import os
import resource
import select
import time

from biod.requests.dispatch import has_request, read_more, refuse_unfinished, time_out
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
        self._idle: dict[int, tuple[Arrival, float]] = {}  # between requests, so owed no notice
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._capacity = max(1, min(MOST_WAITING, limit - _RESERVED_DESCRIPTORS))

    def __bool__(self) -> bool:
        return bool(self._waiting or self.ready)

    def __contains__(self, fd: int) -> bool:
        return fd in self._waiting or fd in self._idle

    def admit(self, arrival: Arrival, data: bytes = b"", is_idle: bool = False) -> None:
        data, is_over = read_more(arrival, data)
        if is_over:
            self._pass_on(arrival, data)
            return
        if len(self._waiting) + len(self._idle) + len(self.ready) >= self._capacity:
            self.make_room("too many connections are idle")
        if is_idle and not data:
            self._idle[arrival[0]] = arrival, time.monotonic()
        else:
            self._waiting[arrival[0]] = arrival, data, time.monotonic()
        self._poller.register(arrival[0], select.EPOLLIN)

    def hear(self, fd: int) -> None:
        if fd in self._idle:
            self._poller.unregister(fd)
            self.admit(self._idle.pop(fd)[0], is_idle=True)
            return
        arrival, data, since = self._waiting[fd]
        data, is_over = read_more(arrival, data)
        self._waiting[fd] = arrival, data, since
        if is_over:
            self._leave(fd)
            self._pass_on(arrival, data)

    def expire(self, patience: float) -> None:
        oldest_allowed = time.monotonic() - patience
        while self._waiting and next(iter(self._waiting.values()))[2] < oldest_allowed:
            self._drop_oldest("timed out before the end of the request line")

    def expire_idle(self, patience: float) -> None:
        oldest_allowed = time.monotonic() - patience
        while self._idle and next(iter(self._idle.values()))[1] < oldest_allowed:
            self._close_oldest_idle()

    def make_room(self, cause: str) -> bool:
        """Close a connection, if there is one: for choice, one that is between requests."""
        if self._idle:
            self._close_oldest_idle()
        elif self._waiting:
            self._drop_oldest(cause)
        else:
            return False
        return True

    def _close_oldest_idle(self) -> None:
        fd = next(iter(self._idle))
        del self._idle[fd]
        self._poller.unregister(fd)
        os.close(fd)

    def _drop_oldest(self, cause: str) -> None:
        (fd, dialect, peer), data, _ = next(iter(self._waiting.values()))
        log.warning(f"{peer.netflow}: {cause}")
        self._context.count("dropped")
        self._leave(fd)
        _close(fd, time_out(dialect, cause) if data else b"")

    def _leave(self, fd: int) -> None:
        del self._waiting[fd]
        self._poller.unregister(fd)

    def _pass_on(self, arrival: Arrival, data: bytes) -> None:
        fd, dialect, peer = arrival
        if has_request(dialect, data):
            self.ready.append((arrival, data))
            return
        # The client left in mid-line. A fork for each of a crowd would hold up everyone else.
        _close(fd, refuse_unfinished(self._context, dialect, peer) if data else b"")


def _close(fd: int, last_words: bytes) -> None:
    try:
        if last_words:
            os.write(fd, last_words)
    except OSError:
        pass
    os.close(fd)
