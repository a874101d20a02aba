"""One HTTP request and its response."""

from __future__ import annotations

import time
from http import HTTPStatus
from urllib.parse import parse_qsl

from biod.gateway.heads import Dechunker, Head, HttpError
from biod.process.context import ConnectionLost
from blobio.errors import TooLarge
from blobio.wire.framed import MAX_BODY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from biod.requests.connection import Connection
    from biod.requests.verbs import Verbs
    from blobio.records.format import Request

TEXT = "Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n"
JSON = "Content-Type: application/json\r\nCache-Control: no-store\r\n"
_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\nX-Content-Type-Options: nosniff\r\n"
    for status in HTTPStatus
}
_date = (0, "")


def format_head(status: int, headers: str, size: int | None) -> bytes:
    global _date
    if (now := int(time.time())) != _date[0]:
        _date = now, time.strftime("Date: %a, %d %b %Y %H:%M:%S GMT\r\n", time.gmtime(now))
    length = "" if size is None else f"Content-Length: {size}\r\n"
    return f"{_STATUS_LINES[status]}{_date[1]}{headers}{length}\r\n".encode("latin-1")


class Exchange:
    """A route sets `request` once the request is a blob's, so that a failure gets its record."""

    __slots__ = (
        "connection",
        "has_begun",
        "has_unread_body",
        "head",
        "is_last",
        "path",
        "query_text",
        "request",
        "scheme",
        "verbs",
    )  # fmt: skip

    def __init__(self, verbs: Verbs, connection: Connection, scheme: str, head: Head) -> None:
        self.verbs = verbs
        self.connection = connection
        self.scheme = scheme
        self.head = head
        self.path, self.query_text = head.path_and_query()
        self.request: Request | None = None
        self.has_unread_body = head.size != 0
        self.has_begun = False
        self.is_last = not head.keep_alive

    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.query_text, keep_blank_values=True)) if self.query_text else {}

    def body(self) -> Iterator[bytes]:
        """Yield the request's body. A client that is waiting to be asked for it is asked now."""
        if not self.has_unread_body:
            return
        if b"expect" in self.head.headers and not self.head.is_old:
            self.connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if self.head.size > 0:
            yield from self.connection.read_chunks(self.head.size)
        else:
            dechunker = Dechunker()
            while not dechunker.is_done:
                if not (data := self.connection.read_some()):
                    raise ConnectionLost("the connection closed in the middle of a body")
                if chunk := dechunker.feed(data):
                    yield chunk
            self.is_last |= dechunker.has_overrun
        self.has_unread_body = False

    def small_body(self) -> bytes:
        too_large = TooLarge(f"this request's body may have {MAX_BODY} bytes")
        if self.head.size > MAX_BODY:
            raise too_large
        whole = bytearray()
        for chunk in self.body():
            whole += chunk
            if len(whole) > MAX_BODY:
                raise too_large
        return bytes(whole)

    def begin(self, verb: str, name: str) -> Request:
        self.request = request = self.verbs.begin(verb, name)
        return request

    def record(self) -> None:
        """Record the request as done. Do so before the response's last byte is written."""
        if self.request:
            self.verbs.record(self.request)
            self.request = None
        self.verbs.save_records()

    def response_head(self, status: int, headers: str, size: int | None) -> bytes:
        self.is_last |= self.has_unread_body
        self.has_begun = True
        if self.is_last:
            headers += "Connection: close\r\n"
        elif self.head.is_old:
            headers += "Connection: keep-alive\r\n"
        return format_head(status, headers, size)

    def respond(self, status: int, headers: str = TEXT, body: bytes = b"") -> None:
        head = self.response_head(status, headers, None if status in (204, 304) else len(body))
        self.record()
        self.connection.write(head if self.head.method == b"HEAD" else head + body)

    def require(self, *methods: bytes) -> None:
        if self.head.method not in methods:
            allowed = b", ".join(methods).decode()
            raise HttpError(405, f"this path takes {allowed}", f"Allow: {allowed}\r\n")
