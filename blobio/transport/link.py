"""A client's connection to a server."""

from __future__ import annotations

import _socket
import select

from blobio.channel import Channel
from blobio.errors import Unavailable, describe
from blobio.sockets import connect_unix, connected

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.address import Address

_MOST_ABSORBED = 8 << 20
_CONNECT_TIMEOUT = 20.0


class Dialer:
    def __init__(
        self, address: Address, timeout: float | None, trace: Callable[[str], None] | None = None
    ) -> None:
        self.address = address
        self.timeout = timeout
        self.connect_timeout = min(timeout or _CONNECT_TIMEOUT, _CONNECT_TIMEOUT)
        self.trace = trace
        self.token = ""  # for a gateway

    def dial(self) -> Link:
        try:
            sock = self._connect()
        except (OSError, UnicodeError) as error:
            remedy = "; is biod running there?" if isinstance(error, _NOBODY_THERE) else ""
            raise Unavailable(
                f"cannot connect to {self.address}: {describe(error)}{remedy}"
            ) from None
        if self.trace:
            self.trace(f"connected to {self.address}")
        return Link(self, sock)

    def _connect(self) -> _socket.socket:
        address = self.address
        if address.path:
            return connect_unix(address.path, self.connect_timeout)
        # As bytes, an ASCII name does not load the IDNA codec.
        host = address.host.encode() if address.host.isascii() else address.host
        failures = []
        for family, kind, _, _, place in _socket.getaddrinfo(
            host, address.port, 0, _socket.SOCK_STREAM
        ):
            try:
                sock = connected(family, kind, place, self.connect_timeout)
            except OSError as error:
                failures.append(error)
            else:
                sock.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
                return sock
        raise next((error for error in failures if isinstance(error, _NOBODY_THERE)), failures[0])


_NOBODY_THERE = ConnectionRefusedError | FileNotFoundError


class Link(Channel):
    def __init__(self, dialer: Dialer, sock: _socket.socket) -> None:
        sock.setblocking(False)
        super().__init__(sock.fileno(), sock.fileno())
        self.socket = sock
        self.timed_out = False
        self.is_traced = dialer.trace is not None
        self._dialer = dialer
        self._ended = False

    def failure(self, cause: str) -> Unavailable:
        return Unavailable(f"{self._dialer.address}: {cause}")

    def _send(self, data: bytes | memoryview) -> int:
        return self.socket.send(data, _socket.MSG_NOSIGNAL)

    def wait(self, event: int) -> None:
        # While blocked in writing, take in replies: the server may be blocked in sending them.
        absorbing = event == select.POLLOUT and not self._ended
        absorbing = absorbing and len(self._buffer) - self._position < _MOST_ABSORBED
        poller = select.poll()
        poller.register(self.reader, event | select.POLLIN if absorbing else event)
        timeout = self._dialer.timeout
        ready = poller.poll(None if timeout is None else min(timeout, 2e6) * 1000)
        if not ready:
            self.timed_out = True
            raise self.failure(f"timed out after {timeout:g} s of silence")
        if absorbing and ready[0][1] & select.POLLIN and self.absorb() == b"":
            self._ended = True

    def note(self, direction: str, line: bytes) -> None:
        if self._dialer.trace:
            self._dialer.trace(f"{direction} {line.decode('latin-1').rstrip()}")

    def finish_writing(self) -> None:
        try:
            self.socket.shutdown(_socket.SHUT_WR)
        except OSError:
            pass

    def close(self) -> None:
        self.socket.close()
        self.reader = self.writer = -1
