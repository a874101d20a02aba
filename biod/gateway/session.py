"""An HTTP connection: its requests, their routes, and failures turned into statuses."""

from __future__ import annotations

import json
import time

from biod.gateway import blobs, lfs, metrics
from biod.gateway.exchange import TEXT, Exchange, format_head
from biod.gateway.heads import MAX_HEAD, Head, HttpError
from biod.site import ConnectionLost
from biod.verbs import FAILURES, Verbs
from blobio.errors import BlobioError, UsageError
from blobio.text import one_line

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.connection import Connection

_STATUS_BY_ERRNO = {
    1: 403, 2: 404, 11: 503, 13: 403, 16: 409, 22: 400, 27: 413, 28: 507, 38: 501, 40: 508, 84: 400,
}  # fmt: skip


def serve(verbs: Verbs, link: Connection, scheme: str) -> None:
    site = verbs.site
    is_first = True
    while is_first or link.has_buffered() or link.await_request(is_first=False):
        try:
            head = _read_head(link)
        except HttpError as error:
            verbs.malformed(error)
            link.hang_up(closing_response(error))
            return
        if head is None:
            return
        exchange = Exchange(verbs, link, scheme, head)
        exchange.is_last |= not is_first and site.should_yield()
        is_first = False
        site.beat()
        try:
            _route(exchange)
        except FAILURES as error:
            _refuse(exchange, error)
        if exchange.is_last:
            if exchange.has_unread_body or head.keep_alive:  # more may be on its way
                link.hang_up()
            return


def _read_head(link: Connection) -> Head | None:
    link.deadline = time.monotonic() + link.site.config.request_timeout
    text, room = b"", MAX_HEAD
    while True:
        line = link.read_line(room)
        room -= len(line)
        if line[-1:] != b"\n":
            if room:
                return None
            raise HttpError(431 if text else 414, f"a request's head may have {MAX_HEAD} bytes")
        if line not in (b"\r\n", b"\n"):
            text += line
        elif text:
            link.deadline = 0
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
    return format_head(status, headers + "Connection: close\r\n", len(body)) + body
