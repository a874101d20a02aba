"""A client's connection to a server."""

from __future__ import annotations

import _socket
import select
import time

from blobio.errors import Unavailable, describe
from blobio.unix.channel import Channel
from blobio.unix.sockets import connect_unix, connected

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.address import Address

_MOST_ABSORBED = 8 << 20
_CONNECT_TIMEOUT = 20.0
_SLICE = 0.5


class Dialer:
    def __init__(
        self, address: Address, timeout: float | None, trace: Callable[[str], None] | None = None
    ) -> None:
        self.address = address
        self.name = str(address)
        self.remedy = "; is biod running there?"
        self.timeout = self.greeting_timeout = timeout
        self.connect_timeout = min(timeout or _CONNECT_TIMEOUT, _CONNECT_TIMEOUT)
        self.trace = trace
        self.token = ""  # for a gateway

    def while_waiting(self) -> None:
        """Called twice a second while the server is silent."""

    def dial(self) -> Connection:
        try:
            sock = self._connect()
        except (OSError, UnicodeError) as error:
            remedy = self.remedy if isinstance(error, _NOBODY_THERE) else ""
            raise Unavailable(f"cannot connect to {self.name}: {describe(error)}{remedy}") from None
        if self.trace:
            self.trace(f"connected to {self.address}")
        return Connection(self, sock)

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


class Connection(Channel):
    def __init__(self, dialer: Dialer, sock: _socket.socket) -> None:
        sock.setblocking(False)
        super().__init__(sock.fileno(), sock.fileno())
        self.socket = sock
        self.timeout = dialer.timeout
        self.timed_out = False
        self.may_resend = False
        self.is_traced = dialer.trace is not None
        self._dialer = dialer
        self._ended = False

    def failure(self, cause: str) -> Unavailable:
        return Unavailable(f"{self._dialer.name}: {cause}")

    def _send(self, data: bytes | memoryview) -> int:
        return self.socket.send(data, _socket.MSG_NOSIGNAL)

    def wait(self, event: int) -> None:
        # While blocked in writing, take in replies: the server may be blocked in sending them.
        absorbing = event == select.POLLOUT and not self._ended
        absorbing = absorbing and self.buffered() < _MOST_ABSORBED
        poller = select.poll()
        poller.register(self.reader, event | select.POLLIN if absorbing else event)
        deadline = time.monotonic() + (self.timeout or float("inf"))
        while not (ready := poller.poll(max(0, min(_SLICE, deadline - time.monotonic())) * 1000)):
            if time.monotonic() >= deadline:
                self.timed_out = True
                raise self.failure(f"timed out after {self.timeout:g} s of silence")
            self._dialer.while_waiting()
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
