"""An HTTP connection, from one request's head to the next."""

from __future__ import annotations

import time

from biod.gateway.exchange import Exchange
from biod.gateway.heads import MAX_HEAD, Head, HttpError, WrongPort, is_foreign
from biod.gateway.public import PublicStore
from biod.gateway.refusals import closing_response, refuse
from biod.gateway.routes import preload as preload
from biod.gateway.routes import route
from biod.requests.connection import TimedOut
from biod.requests.verbs import FAILURES, Verbs
from blobio.address import HTTPS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.connection import Connection
    from biod.settings.config import Config
    from blobio.errors import BlobioError


def is_open_to_all(config: Config) -> bool:
    return not config.read_token or config.anonymous_write


def has_request(scheme: str, data: bytes) -> bool:
    return bool(data) if scheme == HTTPS else _has_head(data)


def _has_head(data: bytes) -> bool:
    return b"\n\r\n" in data or b"\n\n" in data or len(data) >= MAX_HEAD or is_foreign(data)


def turn_away(scheme: str, refusal: BlobioError) -> bytes:
    return b"" if scheme == HTTPS else closing_response(refusal)


def serve(verbs: Verbs, connection: Connection, scheme: str) -> None:
    verbs.store = PublicStore(verbs.context.root)
    try:
        _serve_requests(verbs, connection, scheme)
    finally:
        verbs.close_pin()


def _serve_requests(verbs: Verbs, connection: Connection, scheme: str) -> None:
    context = verbs.context
    is_first = True
    while is_first or connection.await_or_park(_has_head):
        try:
            head = _read_head(connection, scheme)
        except HttpError as error:
            verbs.malformed(error)
            connection.hang_up(closing_response(error))
            return
        if head is None:
            return
        exchange = Exchange(verbs, connection, scheme, head)
        exchange.is_last |= not is_first and context.should_yield()
        is_first = False
        context.beat()
        context.on_progress = exchange.watch_client
        try:
            _check_understood(head)
            route(exchange)
        except FAILURES as error:
            refuse(exchange, error)
        finally:
            context.on_progress = None
        if exchange.is_last:
            if exchange.has_unread_body or head.keep_alive:  # more may be on its way
                connection.hang_up(is_owed_more=exchange.has_unread_body and not exchange.is_lost)
            return


def _read_head(connection: Connection, scheme: str) -> Head | None:
    begun = connection.peek(MAX_HEAD)
    if (scheme == HTTPS and not connection.is_encrypted) or is_foreign(begun):
        raise WrongPort(scheme)
    if begun[:1].isalpha() and (end := begun.find(b"\r\n\r\n")) > 0:  # as nearly all come
        return Head(connection.read_exactly(end + 4))
    connection.deadline = time.monotonic() + connection.context.config.request_timeout
    text, room = b"", MAX_HEAD
    while True:
        try:
            line = connection.read_line(room)
        except TimedOut as error:
            if text:
                raise HttpError(408, str(error)) from None
            raise
        room -= len(line)
        if line[-1:] != b"\n":
            if not room:
                raise HttpError(431 if text else 414, f"a request's head may have {MAX_HEAD} bytes")
            if text or line:
                raise HttpError(400, "the request's head has no end")
            return None
        if line not in (b"\r\n", b"\n"):
            if not text and is_foreign(line):
                raise WrongPort(scheme)
            text += line
        elif text:
            connection.deadline = 0
            return Head(text + line)


def _check_understood(head: Head) -> None:
    """To ignore either header would be to do other than was asked."""
    if head.headers.get(b"expect", b"100-continue").lower() != b"100-continue":
        raise HttpError(417, "the only expectation known here is 100-continue")
    if b"content-range" in head.headers and head.method in (b"PUT", b"POST"):
        raise HttpError(400, "a part cannot be written; send the whole, with no Content-Range")
