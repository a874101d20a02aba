"""Failures, turned into records, log lines and statuses."""

from __future__ import annotations

import json

from biod.gateway.exchange import TEXT, Exchange, format_head
from biod.gateway.faces.lfs import LFS_JSON
from biod.gateway.heads import HttpError, WrongPort
from biod.process.context import ConnectionLost, is_ready
from biod.requests.connection import TimedOut
from blobio.errors import BlobioError, UsageError
from blobio.text import one_line

_STATUS_BY_ERRNO = {
    1: 403, 2: 404, 11: 503, 13: 403, 16: 409, 17: 409, 22: 400, 27: 413, 28: 507, 38: 501,
    40: 508, 84: 400, 110: 408,
}  # fmt: skip


def refuse(exchange: Exchange, error: BaseException) -> None:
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
    if isinstance(error, ConnectionLost):
        status = 503 if is_ready(verbs.context.lifeline) else 400
        refusal = HttpError(408 if isinstance(error, TimedOut) else status, str(error))
        exchange.is_last = exchange.is_lost = True
    if exchange.has_begun:  # a short body is the only way left to say no
        exchange.is_last = True
        return
    try:
        exchange.respond(*_describe(refusal, exchange.is_lfs))
    except ConnectionLost:
        exchange.is_last = exchange.is_lost = True


def closing_response(error: BlobioError) -> bytes:
    """Return the answer to a request whose head is not understood, or will not be read."""
    status, headers, body = _describe(error)
    head = format_head(status, headers + "Connection: close\r\n", len(body))
    if isinstance(error, WrongPort):
        head = head.replace(b"Bad Request", str(error).encode(), 1)
    return head + body


def _describe(error: BlobioError, is_lfs: bool = False) -> tuple[int, str, bytes]:
    status, headers = _STATUS_BY_ERRNO.get(error.errno, 500), f"Blobio-Errno: {error.errno}\r\n"
    if isinstance(error, HttpError):
        status, headers = error.status, headers + error.headers
    sentence = one_line(str(error))
    if is_lfs:
        headers += 'LFS-Authenticate: Basic realm="biod"\r\n' * (status == 401)
        return status, headers + LFS_JSON, json.dumps({"message": sentence}).encode()
    return status, headers + TEXT, f"{sentence}\n".encode()
