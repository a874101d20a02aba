"""The server's end of a connection: time-outs, the least rate and the bandwidth cap."""

from __future__ import annotations

import _socket
import os
import select
import time

from biod.process.context import NO_PIPE, ConnectionLost, Context, is_ready
from biod.process.scoreboard import CROWDED
from blobio.unix.channel import READ_AHEAD, Channel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.blob import Blob

_SLICE = 0.25  # the longest wait without a sign of life
_SHORTEST_LINGER, _LONGEST_LINGER = 2.0, 300.0
_SENDFILE_STEP = 16 << 20


class TimedOut(ConnectionLost):
    """The client is still there, but too slow."""


class Connection(Channel):
    """Waiting spends patience, and each byte moved earns some back at the least rate.

    So silence and a drip both run out, and a slow but honest client never does.
    """

    is_encrypted = False
    is_held = False  # a group of puts will answer it, and close it

    def __init__(self, context: Context, reader: int, writer: int, buffered: bytes) -> None:
        super().__init__(reader, writer, buffered)
        self.context = context
        self.before_waiting: Callable[[], None] | None = None
        self.deadline = 0.0  # when set, a hard limit on waiting
        self.park_after = 0.0  # when set, the master takes it back once it has been idle this long
        self.is_parked = False
        self._patience = context.config.net_timeout
        self._credited = 0

    def failure(self, cause: str) -> ConnectionLost:
        return ConnectionLost(cause)

    def wait(self, event: int) -> None:
        if event == select.POLLIN and self.before_waiting:
            self.before_waiting()
        moved = self.received + self.sent
        self.earn(moved - self._credited)
        self._credited = moved
        start = time.monotonic()
        if self.deadline and start >= self.deadline:
            raise TimedOut("timed out before the end of the request line")
        if self._patience <= 0:
            raise TimedOut("timed out: the client is silent, or slower than --min-rate")
        self._poll(event, min(self._patience, _SLICE))
        self._patience -= time.monotonic() - start

    def earn(self, count: int) -> None:
        config = self.context.config
        earned = count / (config.min_rate or 1e-9)
        self._patience = min(config.net_timeout, self._patience + earned)

    def has_buffered(self) -> bool:
        """Has input come that waiting on the descriptor would not show?"""
        return self.buffered() > 0

    def finish(self) -> None:
        """Say whatever must come before the close."""

    def _poll(self, event: int, seconds: float, also: int = NO_PIPE) -> bool:
        context = self.context
        fd = self.reader if event == select.POLLIN else self.writer
        poller = select.poll()
        poller.register(fd, event)
        for pipe in (context.lifeline, also):
            if pipe != NO_PIPE:
                poller.register(pipe, select.POLLIN)
        ready = dict(poller.poll(seconds * 1000))
        context.beat()
        if context.lifeline in ready:
            raise ConnectionLost("the server is stopping")
        return fd in ready

    def await_request(self, is_first: bool) -> bool:
        """Wait between requests. Return False if the connection should be closed instead."""
        context = self.context
        start = time.monotonic()
        while not self._poll(select.POLLIN, _SLICE, NO_PIPE if is_first else context.retire):
            if context.should_yield() or self._has_outstayed(time.monotonic() - start):
                return False
        self._patience = context.config.net_timeout
        return True

    def _has_outstayed(self, idle: float) -> bool:
        return idle >= self.context.config.net_timeout

    def await_or_park(self, is_request: Callable[[bytes], bool]) -> bool:
        """Like `await_request`, but leave all but a short wait to the master, if it can have it."""
        if not self.park_after or self.is_encrypted:  # TLS's state cannot leave this process
            return self.has_buffered() or self.await_request(is_first=False)
        self._patience = self.context.config.net_timeout
        if self.has_buffered() and is_request(self.peek(READ_AHEAD)):
            return True
        if not self.context.board.master[CROWDED] and self._poll(select.POLLIN, self.park_after):
            if self.absorb() == b"":
                return self.has_buffered()
            if is_request(self.peek(READ_AHEAD)):
                return True
        self.is_parked = True
        return False

    def has_stopped_sending(self) -> bool:
        """Has the client shut its side? Raise if it is known to be gone altogether."""
        poller = select.poll()
        poller.register(self.writer, select.POLLRDHUP)
        events = sum(event for _, event in poller.poll(0))
        if events & (select.POLLHUP | select.POLLERR):
            raise ConnectionLost("the client left before its answer")
        return bool(events)

    def can_sendfile(self, blob: Blob) -> bool:
        return blob.data is None and blob.descriptor() is not None

    def sendfile(self, blob: Blob, offset: int, length: int) -> None:
        fd, end = blob.descriptor(), offset + length
        assert fd is not None
        while offset < end:
            try:
                count = os.sendfile(self.writer, fd, offset, min(end - offset, _SENDFILE_STEP))
            except BlockingIOError:
                self.wait(select.POLLOUT)
                continue
            except OSError as error:
                raise ConnectionLost(f"sendfile: {error.strerror}") from None
            if not count:
                raise ConnectionLost("the blob's file shrank while it was sent")
            offset += count
            self.sent += count
            self.context.beat()

    def write_last(self, data: bytes) -> None:
        """Write what the close will follow, so that both leave in one packet."""
        try:
            sock = _socket.socket(_socket.AF_INET, _socket.SOCK_STREAM, 0, self.writer)
            try:
                count = sock.send(data, _socket.MSG_MORE)
            finally:
                sock.detach()
        except OSError:  # a pipe, a full buffer or a lost client: `write` knows what to do
            count = 0
        if count < len(data):
            self.write(data[count:])

    def hang_up(self, last_words: bytes = b"", is_owed_more: bool = False) -> None:
        """End early. Closing with input unread would reset the connection, and lose the reply."""
        self.before_waiting = None
        try:
            self.write(last_words)
            self.finish()
            sock = _socket.socket(fileno=self.writer)
            try:
                sock.shutdown(_socket.SHUT_WR)
            finally:
                sock.detach()
            self._discard_input(self.context.config.net_timeout if is_owed_more else _SLICE)
        except (OSError, ConnectionLost):
            pass

    def _discard_input(self, longest_pause: float) -> None:
        """Many clients read only after sending all, so go on while this keeps the least rate."""
        context, patience = self.context, longest_pause
        start = now = time.monotonic()
        while patience > 0 and now - start < _LONGEST_LINGER:
            if self._poll(select.POLLIN, _SLICE):
                if not (data := os.read(self.reader, 1 << 18)):
                    return
                patience += len(data) / (context.config.min_rate or 1e-9)
            before, now = now, time.monotonic()
            patience = min(longest_pause, patience - (now - before))
            if now - start > _SHORTEST_LINGER and context.should_yield():
                return


class CappedConnection(Connection):
    """Moves at most --max-rate bytes a second, if that is set."""

    _due = 0.0

    def can_sendfile(self, blob: Blob) -> bool:
        return False

    def write_last(self, data: bytes) -> None:
        self.write(data)

    def _recv(self, limit: int) -> bytes:
        data = super()._recv(self._allowance(limit))
        self._spend(len(data))
        return data

    def _send(self, data: bytes | memoryview) -> int:
        count = super()._send(memoryview(data)[: self._allowance(len(data))])
        self._spend(count)
        return count

    def _allowance(self, wanted: int) -> int:
        rate = self.context.config.max_rate
        if not rate:
            return wanted
        if (delay := self._due - time.monotonic()) > 0:
            if is_ready(self.context.lifeline, delay):
                raise ConnectionLost("the server is stopping")
            self.context.beat()
        return min(wanted, rate // 10 + 1)

    def _spend(self, count: int) -> None:
        if rate := self.context.config.max_rate:
            self._due = max(self._due, time.monotonic() - 0.01) + count / rate
