"""An HTTP connection: its requests, their routes, and failures turned into statuses."""

from __future__ import annotations

import json
import time

from biod.gateway import blobs, lfs, metrics
from biod.gateway.exchange import TEXT, Exchange, format_head
from biod.gateway.heads import MAX_HEAD, TLS_HANDSHAKE, Head, HttpError, WrongPort, is_foreign
from biod.layers import LAYERS
from biod.process.context import ConnectionLost
from biod.requests.verbs import FAILURES, Verbs
from blobio.address import HTTPS
from blobio.errors import BlobioError, UsageError
from blobio.text import one_line

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.connection import Connection
    from biod.settings.config import Config

_STATUS_BY_ERRNO = {
    1: 403, 2: 404, 11: 503, 13: 403, 16: 409, 22: 400, 27: 413, 28: 507, 38: 501, 40: 508, 84: 400,
}  # fmt: skip
_ROUTES = {start: hook for layer in LAYERS for start, hook in layer.routes.items()}


def preload(config: Config) -> None:
    for hook in _ROUTES.values():
        if hook.applies(config):
            hook.load()


def is_open_to_all(config: Config) -> bool:
    return not config.read_token or config.anonymous_write


def has_request(scheme: str, data: bytes) -> bool:
    if scheme == HTTPS:
        return bool(data)
    return b"\n\r\n" in data or b"\n\n" in data or len(data) >= MAX_HEAD or is_foreign(data)


def turn_away(scheme: str, refusal: BlobioError) -> bytes:
    return b"" if scheme == HTTPS else closing_response(refusal)


def serve(verbs: Verbs, connection: Connection, scheme: str) -> None:
    context = verbs.context
    is_first = True
    while is_first or connection.has_buffered() or connection.await_request(is_first=False):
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
        try:
            _route(exchange)
        except FAILURES as error:
            _refuse(exchange, error)
        if exchange.is_last:
            if exchange.has_unread_body or head.keep_alive:  # more may be on its way
                connection.hang_up()
            return


def _read_head(connection: Connection, scheme: str) -> Head | None:
    connection.deadline = time.monotonic() + connection.context.config.request_timeout
    if scheme == HTTPS and not connection.is_encrypted:
        raise WrongPort(scheme)
    if connection.peek(1) == TLS_HANDSHAKE:
        raise WrongPort(scheme)
    text, room = b"", MAX_HEAD
    while True:
        line = connection.read_line(room)
        room -= len(line)
        if line[-1:] != b"\n":
            if room:
                return None
            raise HttpError(431 if text else 414, f"a request's head may have {MAX_HEAD} bytes")
        if line not in (b"\r\n", b"\n"):
            if not text and is_foreign(line):
                raise WrongPort(scheme)
            text += line
        elif text:
            connection.deadline = 0
            return Head(text + line)


def _route(exchange: Exchange) -> None:
    path = exchange.path
    if exchange.head.headers.get(b"expect", b"100-continue").lower() != b"100-continue":
        raise HttpError(417, "the only expectation known here is 100-continue")
    if path.startswith("/blobs/") and len(path) > 7:
        blobs.member(exchange, path[7:])
    elif path in ("/blobs", "/blobs/"):
        blobs.collection(exchange)
    elif path.startswith("/lfs/"):
        lfs.serve(exchange)
    elif path == "/metrics":
        metrics.metrics(exchange)
    elif path == "/health":
        metrics.health(exchange)
    elif hook := _ROUTES.get(path[: path.find("/", 1) + 1]):
        hook.load()(exchange)
    else:
        raise HttpError(404, "no such path; blobs are at /blobs/UDIG")


def _refuse(exchange: Exchange, error: BaseException) -> None:
    verbs = exchange.verbs
    request, exchange.request = exchange.request, None
    if request:
        refusal = verbs.fail(request, error)
    elif isinstance(error, UsageError):
        verbs.malformed(refusal := error)
    elif isinstance(error, HttpError) and error.status == 404:
        refusal = error
    else:  # the path is left out, since a careless client may have put a secret in it
        refusal = verbs.explain(exchange.head.method.decode(), error)
    verbs.save_records()
    if exchange.has_begun:  # a short body is the only way left to say no
        exchange.is_last = True
        return
    if isinstance(error, ConnectionLost):
        refusal, exchange.is_last = HttpError(408, str(error)), True
    status, headers, body = _describe(refusal, is_lfs=exchange.path.startswith("/lfs/"))
    try:
        exchange.respond(status, headers, body)
    except ConnectionLost:
        exchange.is_last = True


def _describe(error: BlobioError, is_lfs: bool = False) -> tuple[int, str, bytes]:
    status, headers = _STATUS_BY_ERRNO.get(error.errno, 500), f"Blobio-Errno: {error.errno}\r\n"
    if isinstance(error, HttpError):
        status, headers = error.status, headers + error.headers
    sentence = one_line(str(error))
    if is_lfs:
        return status, headers + lfs.LFS_JSON, json.dumps({"message": sentence}).encode()
    return status, headers + TEXT, f"{sentence}\n".encode()


def closing_response(error: BlobioError) -> bytes:
    status, headers, body = _describe(error)
    head = format_head(status, headers + "Connection: close\r\n", len(body))
    if isinstance(error, WrongPort):
        head = head.replace(b"Bad Request", str(error).encode(), 1)
    return head + body
