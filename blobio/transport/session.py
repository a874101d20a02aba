"""A client's framed connections: greeting, pipelining, and reading replies."""

from __future__ import annotations

import os

from blobio.address import TWO_STAGE
from blobio.blob import SMALL, UNKNOWN_SIZE, Blob, Closing
from blobio.errors import ProtocolError, Refused, Unavailable
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Generator, Iterable, Iterator

    from blobio.transport.connection import Connection, Dialer

    Message = tuple[str, bytes]  # a tag for the caller, and a whole request

_WINDOW = 2048  # requests sent ahead of their replies
_WINDOW_BYTES = 8 << 20
_REFILL_BYTES = 6 << 20  # early, so that the next uploads are ready when the server is
_MOST_GOODBYES = 5
_FROM_THE_WEB = (b"HTTP/", b"<", b"\x15\x03")  # a status line, a bare error page, or a TLS alert
_HARMLESS_TWICE = ("get", "put", "eat", "keep", "has", "list")


def greet(dialer: Dialer) -> Connection | None:
    """Open a framed connection, or return None if the server does not speak it."""
    connection = dialer.dial()
    connection.timeout = dialer.greeting_timeout
    try:
        connection.note(">", framed.HELLO)
        try:
            connection.write(framed.HELLO)
            line = connection.read_line(framed.MAX_HEAD)
        except Unavailable:
            if connection.timed_out:
                raise
            line = b""
        connection.note("<", line)
        if line.startswith(b"no "):
            raise framed.parse_refusal(line)
        if line.startswith(_FROM_THE_WEB):
            place = str(dialer.address).removeprefix(f"{TWO_STAGE}:")
            raise ProtocolError(
                f"{dialer.name} is an HTTP port, not a native one; "
                f"use http://{place}, or https://{place} if it has TLS"
            )
    except BaseException:
        connection.close()
        raise
    if line == framed.WELCOME:
        connection.timeout = dialer.timeout
        return connection
    connection.close()
    return None


class Goodbye(Unavailable):
    """The server closed the connection without acting on the request, so it can be sent again."""


class Reply:
    """A reply whose first head has been read. Raises the refusal if that head is one."""

    __slots__ = ("_size", "_word", "arguments", "connection", "is_read")

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.is_read = False
        self._read_head()

    @property
    def is_whole(self) -> bool:
        """Is the body small, and all in one message?"""
        return self._word == "ok" and self._size <= SMALL

    @property
    def size(self) -> int:
        if self._word == "ok":
            return self._size
        return framed.parse_number(self.arguments[0]) if self.arguments else UNKNOWN_SIZE

    def _read_head(self) -> None:
        connection = self.connection
        may_resend, connection.may_resend = connection.may_resend, False
        try:
            while (line := connection.read_line(framed.MAX_HEAD)) == framed.STILL_WORKING:
                may_resend = False
            if not line:
                raise connection.failure("the connection closed with no answer")
        except Unavailable as error:
            if may_resend and not connection.timed_out:  # it died while it lay in the pool
                raise Goodbye(str(error)) from None
            raise
        if connection.is_traced:
            connection.note("<", line)
        if line[:3] == b"no ":
            self.is_read = True
            raise framed.parse_refusal(line)
        if line == framed.BYE:
            raise Goodbye(str(connection.failure("the server is closing its connections")))
        self._word, self._size, self.arguments = framed.parse_head(line)
        if self._word not in ("ok", "part") or self._size < 0:
            raise ProtocolError(f"expected ok, part or no, not {line[:60]!r}")

    def chunks(self) -> Generator[bytes]:
        while True:
            yield from self.connection.read_chunks(self._size)
            if self._word == "ok":
                self.is_read = True
                return
            self._read_head()

    def read(self, limit: int = framed.MAX_BODY) -> bytes:
        if self._word == "ok" and self._size <= limit:
            body = self.connection.read_exactly(self._size)
            self.is_read = True
            return body
        whole = bytearray()
        for chunk in self.chunks():
            whole += chunk
            if len(whole) > limit:
                raise ProtocolError(f"the server's reply is longer than {limit} bytes")
        return bytes(whole)


class Sessions(Closing):
    """A pool of framed connections. Each call borrows its own, so calls may overlap."""

    def __init__(self, dialer: Dialer, first: Connection | None = None) -> None:
        self.dialer = dialer
        self._idle = [first] if first else []
        self._pid = os.getpid()

    def close(self) -> None:
        idle, self._idle = self._idle, []
        while idle:
            idle.pop().close()

    def borrow(self) -> Connection:
        if self._pid != os.getpid():  # forked: those connections are the parent's
            self._pid = os.getpid()
            self.close()
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                break
            try:
                if not connection.has_input():  # else the server has said goodbye, or is gone
                    connection.may_resend = True
                    return connection
            except Unavailable:
                pass
            connection.close()
        return self.connect()

    def connect(self) -> Connection:
        connection = greet(self.dialer)
        if connection is None:
            raise Unavailable(f"{self.dialer.name} does not answer in the framed protocol")
        return connection

    def release(self, reply: Reply) -> None:
        if reply.is_read and reply.connection.reader >= 0:
            self._idle.append(reply.connection)
        else:
            reply.connection.close()

    def ask(self, verb: str, arguments: str = "", body: Blob | None = None) -> Reply:
        """Send one request. The caller reads the reply and then releases it."""
        head = framed.format_head(verb, body.size if body else 0, arguments)
        is_repeatable = body is None or body.data is not None
        if not is_repeatable and any(
            connection.received > len(framed.WELCOME) for connection in self._idle[-1:]
        ):
            self.close()  # a new connection is never sent away before its first request
        goodbyes = 0
        while True:
            connection = self.borrow()
            connection.may_resend &= verb in _HARMLESS_TWICE
            is_sent = False
            try:
                is_sent = _send(connection, head, body)
                return Reply(connection)
            except BaseException as error:
                if is_sent and isinstance(error, Refused):
                    self._idle.append(connection)
                    raise
                connection.close()
                goodbyes += 1
                if not (isinstance(error, Goodbye) and is_repeatable and goodbyes < _MOST_GOODBYES):
                    raise

    def call(self, verb: str, arguments: str = "", body: bytes = b"") -> bytes:
        """Send one small request and return the body of its reply."""
        reply = self.ask(verb, arguments, Blob("", len(body), body))
        try:
            return reply.read()
        finally:
            self.release(reply)

    def pipeline(self, messages: Iterable[Message]) -> Iterator[tuple[str, Reply | Refused]]:
        """Send requests ahead of their replies, and yield each tag with its reply, in order."""
        from collections import deque

        window: deque[Message] = deque()
        window_bytes = goodbyes = 0
        unsent = iter(messages)
        connection: Connection | None = None
        try:
            while True:
                batch = [] if connection else [request for _, request in window]
                if len(window) <= _WINDOW // 2 and window_bytes <= _REFILL_BYTES:
                    for message in unsent:
                        window.append(message)
                        batch.append(message[1])
                        window_bytes += len(message[1])
                        if len(window) == _WINDOW or window_bytes >= _WINDOW_BYTES:
                            break
                if not window:
                    break
                connection = connection or self.borrow()
                if batch:
                    _send_batch(connection, batch)
                reply: Reply | Refused
                try:
                    reply = Reply(connection)
                except Refused as refusal:
                    reply = refusal
                except Goodbye:
                    goodbyes += 1
                    if goodbyes == _MOST_GOODBYES:
                        raise
                    connection.close()
                    connection = None
                    continue
                goodbyes = 0
                tag, request = window.popleft()
                window_bytes -= len(request)
                yield tag, reply
                if isinstance(reply, Reply) and not reply.is_read:  # left unread: start afresh
                    connection.close()
                    connection = None
            if connection:
                self._idle.append(connection)
                connection = None
        finally:
            if connection:
                connection.close()


def _send_batch(connection: Connection, requests: list[bytes]) -> None:
    if connection.is_traced:
        for request in requests:
            connection.note(">", request.partition(b"\n")[0])
    try:
        connection.write(b"".join(requests))
    except Unavailable:  # the replies that did arrive say why
        if connection.timed_out:
            raise


def _send(connection: Connection, head: bytes, body: Blob | None) -> bool:
    """Return False if the server answered, or left, before it had the whole request."""
    if body is None or (body.data is not None and body.size <= SMALL):
        _send_batch(connection, [head + (body.read() if body else b"")])
        return True
    connection.note(">", head)
    in_pieces = body.size == UNKNOWN_SIZE
    for data in _with_framing(head, body.chunks(), in_pieces):
        try:
            if connection.has_input() and _is_answered(connection):
                return False
            connection.write(data)
        except Unavailable:
            if connection.timed_out:
                raise
            return False
    return True


def _is_answered(connection: Connection) -> bool:
    while connection.peek(len(framed.STILL_WORKING)) == framed.STILL_WORKING:
        connection.read_exactly(len(framed.STILL_WORKING))
    return connection.has_input()


def _with_framing(head: bytes, chunks: Iterator[bytes], in_pieces: bool) -> Iterator[bytes]:
    yield head
    for chunk in chunks:
        yield framed.format_piece(len(chunk)) + chunk if in_pieces else chunk
    if in_pieces:
        yield framed.format_piece(0)
