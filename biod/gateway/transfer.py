"""Moving stored bytes: a response's body out of a blob, and a request's body into an intake."""

from __future__ import annotations

from biod.gateway.conditions import wanted_range
from biod.requests.verbs import ONE_WRITE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from biod.gateway.exchange import Exchange
    from blobio.blob import Blob
    from blobio.store.intake import Intake

# Stored bytes must never run as a page.
OPAQUE = "Content-Type: application/octet-stream\r\nContent-Security-Policy: sandbox\r\n"
_RANGED = f"{OPAQUE}Accept-Ranges: bytes\r\n"


def send_head(exchange: Exchange, headers: str, size: int) -> None:
    head = exchange.response_head(200, headers + _RANGED, size)
    exchange.record()
    exchange.connection.write(head)


def select(exchange: Exchange, headers: str, tag: str, size: int) -> tuple[int, str, int, int]:
    """Return the status, headers, offset and length for the whole, or for the range asked for."""
    if exchange.head.method == b"HEAD" or not (span := wanted_range(exchange.head, tag, size)):
        return 200, headers + _RANGED, 0, size
    offset, length = span
    headers += f"{_RANGED}Content-Range: bytes {offset}-{offset + length - 1}/{size}\r\n"
    return 206, headers, offset, length


def send(exchange: Exchange, found: Blob, headers: str, tag: str) -> None:
    """Answer with a blob, or with the range of it that was asked for."""
    connection, request = exchange.connection, exchange.request
    assert request is not None
    status, headers, offset, length = select(exchange, headers, tag, found.size)
    ending = exchange.response_head(status, headers, length)
    if found.data is not None and length <= ONE_WRITE:
        request.size = length
        ending += found.data[offset : offset + length]
    else:
        connection.write(ending)
        ending = exchange.verbs.send(request, connection, found, offset, length)
    exchange.record()
    connection.write(ending)


def receive(
    exchange: Exchange, intake: Intake, check_size: Callable[[int], None] | None = None
) -> None:
    """`check_size` is given the declared size before the body is asked for, then each so far."""
    assert exchange.request is not None
    if check_size:
        check_size(max(exchange.head.size, 0))
    for chunk in exchange.body():
        exchange.verbs.feed(exchange.request, intake, chunk)
        if check_size and exchange.head.size < 0:
            check_size(intake.size)
