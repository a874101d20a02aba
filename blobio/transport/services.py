"""Services that stand in for each other, and how one that has fallen silent is found out."""

from __future__ import annotations

import time

from blobio.address import HTTP, LOCAL, Address
from blobio.errors import Unavailable, UsageError
from blobio.transport.connection import Connection, Dialer
from blobio.transport.standing import Standing
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

MOST_SERVICES = 16
PROBE_EVERY = 0.5
_PROBE_TIMEOUT = 0.7  # after half a second of silence, so a switch takes under 2 s


class Service(Dialer):
    """One of several. It is given up when it does not answer a probe while another does."""

    may_be_old = True  # then to hang up on a probe is a sign of life too

    def __init__(
        self, address: Address, timeout: float | None, trace: Callable[[str], None] | None = None
    ) -> None:
        super().__init__(address, timeout, trace)
        self.standing = Standing(str(address))
        self.group: Sequence[Service] = (self,)

    def dial(self) -> Connection:
        patience = self.connect_timeout
        if any(not other.standing.cause for other in self.group if other is not self):
            self.connect_timeout = min(patience, 2 * _PROBE_TIMEOUT)
        try:
            return _Watched(self, super().dial().socket)
        finally:
            self.connect_timeout = patience

    def while_waiting(self) -> None:
        others = [other for other in self.group if other is not self]
        if others and self.probe() and any(not other.probe() for other in others):
            raise Unavailable(f"{self.name} has fallen silent")

    def probe(self) -> str:
        """Return why the service gives no sign of life, or nothing if it does."""
        if self.address.dialect == LOCAL or time.monotonic() - self.standing.greeted < PROBE_EVERY:
            return ""
        dialer = Dialer(self.address, _PROBE_TIMEOUT)
        dialer.name = self.name
        try:
            connection = dialer.dial()
            try:
                is_http = self.address.dialect == HTTP
                connection.write(b"HEAD /health HTTP/1.0\r\n\r\n" if is_http else framed.HELLO)
                if not (connection.read_some(framed.MAX_HEAD) or self.may_be_old):
                    raise connection.failure("the connection closed with no answer")
            finally:
                connection.close()
        except Unavailable as error:
            return str(error)
        self.standing.greeted = time.monotonic()
        return ""

    def failed(self, error: Unavailable) -> None:
        self.standing.cause, self.standing.greeted = str(error), 0


class _Watched(Connection):
    def wait(self, event: int) -> None:
        try:
            super().wait(event)
        except Unavailable:
            self.timed_out = True  # so that the request is not sent to this service again
            raise


def join(services: Sequence[Service]) -> None:
    if len(services) > MOST_SERVICES:
        raise UsageError(f"at most {MOST_SERVICES} services can stand in for each other")
    for service in services:
        service.group = services
