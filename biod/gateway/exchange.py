"""One HTTP request and its response."""

from __future__ import annotations

import time
from http import HTTPStatus
from urllib.parse import parse_qsl

from biod.gateway.conditions import format_date
from biod.gateway.heads import Dechunker, Head, HttpError
from biod.process.context import ConnectionLost
from blobio.errors import TooLarge
from blobio.wire.framed import MAX_BODY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from biod.requests.connection import Connection
    from biod.requests.verbs import Verbs
    from blobio.records.format import Request

TEXT = "Content-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n"
JSON = "Content-Type: application/json\r\nCache-Control: no-store\r\n"
_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\nX-Content-Type-Options: nosniff\r\n"
    for status in HTTPStatus
}
_BATCH = 64 << 10
_LOOK_EVERY, _WORD_EVERY = 0.1, 1.0
_date = (0, "")


def format_head(status: int, headers: str, size: int | None) -> bytes:
    global _date
    if (now := int(time.time())) != _date[0]:
        _date = now, f"Date: {format_date(now)}\r\n"
    length = "" if size is None else f"Content-Length: {size}\r\n"
    return f"{_STATUS_LINES[status]}{_date[1]}{headers}{length}\r\n".encode("latin-1")


def _batched(pieces: Iterable[bytes]) -> Iterator[bytes]:
    batch, size = [], 0
    for piece in pieces:
        batch.append(piece)
        if (size := size + len(piece)) >= _BATCH:
            yield b"".join(batch)
            batch, size = [], 0
    if size:
        yield b"".join(batch)


class Exchange:
    """A route sets `request` once the request is a blob's, so that a failure gets its record."""

    request: Request | None = None
    space = ""  # whose tokens apply
    has_begun = False  # the response's head has been made
    is_lfs = False  # a refusal is in JSON
    is_lost = False  # the client has left, or stalled
    _is_reading = False
    _next_look = _next_word = 0.0
    _sent_early = 0

    def __init__(self, verbs: Verbs, connection: Connection, scheme: str, head: Head) -> None:
        self.verbs = verbs
        self.connection = connection
        self.scheme = scheme
        self.head = head
        self.path, self.query_text = head.path_and_query()
        self.has_unread_body = head.size != 0
        self.is_last = not head.keep_alive

    def query(self) -> dict[str, str]:
        if not self.query_text:
            return {}
        return dict(parse_qsl(self.query_text, keep_blank_values=True, errors="surrogateescape"))

    def body(self) -> Iterator[bytes]:
        """Yield the request's body. A client that is waiting to be asked for it is asked now."""
        if not self.has_unread_body:
            return
        self._is_reading = True
        if b"expect" in self.head.headers and not (self.head.is_old or self._sent_early):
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
        if self.has_unread_body:
            self._skip_body()
        self.has_begun = True
        if self.is_last:
            headers += "Connection: close\r\n"
        elif self.head.is_old:
            headers += "Connection: keep-alive\r\n"
        return format_head(status, headers, size)[self._sent_early :]

    def _skip_body(self) -> None:
        """The connection can go on if the unwanted body is all here."""
        size = self.head.size
        if size > 0 and not self._is_reading and len(self.connection.peek(size)) == size:
            self.connection.read_exactly(size)
            self.has_unread_body = False
        else:
            self.is_last = True

    def respond(self, status: int, headers: str = TEXT, body: bytes = b"") -> None:
        head = self.response_head(status, headers, None if status in (204, 304) else len(body))
        self.record()
        self.connection.write(head if self.head.method == b"HEAD" else head + body)

    def stream(
        self, status: int, headers: str, pieces: Iterable[bytes], size: int | None = None
    ) -> None:
        """Answer with a body that is made as it is sent. A short one is made before the head."""
        is_head = self.head.method == b"HEAD"
        batches = _batched(() if is_head else pieces)
        held, following = next(batches, b""), next(batches, b"")
        if size is None and not (following or is_head):
            size = len(held)
        is_chunked = size is None and not self.head.is_old
        self.is_last |= size is None and self.head.is_old
        headers += "Transfer-Encoding: chunked\r\n" * is_chunked
        unsent = self.response_head(status, headers, size)
        while held:
            unsent += b"%x\r\n%b\r\n" % (len(held), held) if is_chunked else held
            if held := following:
                self.connection.write(unsent)
                self.verbs.context.beat()
                unsent, following = b"", next(batches, b"")
        self.record()
        self.connection.write(unsent + b"0\r\n\r\n" * (is_chunked and not is_head))

    def watch_client(self) -> None:
        """Called as long work goes on, to end it if nobody is left to hear the answer.

        A client that has shut its side may still be listening. Only a write tells, so it gets
        the first byte of its response, which is the same whatever the status.
        """
        if (now := time.monotonic()) < self._next_look:
            return
        is_long, self._next_look = self._next_look > 0, now + _LOOK_EVERY
        is_silent = not (self.has_begun or self._sent_early)
        if is_long and self.connection.has_stopped_sending() and is_silent:
            self.connection.write(b"H")
            self._sent_early = 1
        elif is_silent and now >= self._next_word and self._wants_progress():
            if self._next_word:
                self.connection.write(b"HTTP/1.1 102 Processing\r\n\r\n")
            self._next_word = now + _WORD_EVERY

    def _wants_progress(self) -> bool:
        """Many clients and proxies would take a 102 for the answer, so it must be asked for."""
        asked = self.head.headers
        is_direct = not any(
            name.startswith((b"x-forwarded", b"forwarded", b"via")) for name in asked
        )
        return b"processing" in asked.get(b"prefer", b"") and is_direct and not self.head.is_old

    def outlast_client(self) -> None:
        """From here on, to stop halfway would leave blobs that no name reaches."""
        self.verbs.context.on_progress = None

    def require(self, *methods: bytes) -> None:
        if self.head.method not in methods:
            allowed = b", ".join(methods).decode()
            raise HttpError(405, f"this path takes {allowed}", f"Allow: {allowed}\r\n")
