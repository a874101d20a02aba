"""Downloads by HTTP and HTTPS.

llhttp, through httptools, parses. `http.client` alone would cost more than all the other work on
a small file.
"""

from __future__ import annotations

import base64
import socket
import ssl
from functools import cache

import httptools

import blobio
from blobio.address import endpoint
from blobio.errors import NotFound, ProtocolError, Refused, Unavailable
from blobio.posts.credentials import DEFAULT_PORTS
from blobio.posts.fetch.base import Chunks, Origin, Policy, Redirect, Session, Span

_REDIRECTS = (301, 302, 303, 307, 308)
_RECEIVE = 120 << 10  # under the size at which malloc maps new pages for each buffer
_MOST_WITHOUT_BODY = 256 << 10


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


class _Response:
    """Fed a connection's bytes, it gathers one final response."""

    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self.status = 0  # until the head is whole
        self.headers: dict[bytes, bytes] = {}
        self.body: list[bytes] = []
        self.is_complete = self.keeps_alive = False
        self._without_body = 0

    def feed(self, data: bytes) -> None:
        if not data:
            is_framed = b"content-length" in self.headers or b"transfer-encoding" in self.headers
            if is_framed or not self.status:
                raise Unavailable("the server hung up before the end of its answer")
            self.is_complete = True
            return
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self.is_complete:
                raise ProtocolError(f"bad HTTP from the server: {error}") from None
            self.keeps_alive = False
        self._without_body = 0 if self.body else self._without_body + len(data)
        if self._without_body > _MOST_WITHOUT_BODY:
            raise ProtocolError(f"the server's headers are over {_MOST_WITHOUT_BODY} bytes")

    def close(self) -> None:
        del self._parser  # it refers to this object, and only a collection would free the pair

    def on_message_begin(self) -> None:
        if self.is_complete:
            raise ProtocolError("a second answer")
        self.headers.clear()

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:
            self.headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self.status, self.keeps_alive = status, self._parser.should_keep_alive()

    def on_body(self, piece: bytes) -> None:
        self.body.append(piece)

    def on_message_complete(self) -> None:
        self.is_complete = bool(self.status)


class WebSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        host = endpoint(origin.host, origin.port).removesuffix(f":{DEFAULT_PORTS[origin.scheme]}")
        self._headers = (
            f"Host: {host}\r\n"
            f"User-Agent: blobio/{blobio.__version__}\r\n"
            "Accept-Encoding: identity\r\n"
        )
        user, password = policy.login(origin)
        if password is not None:
            token = base64.b64encode(f"{user}:{password}".encode()).decode()
            self._headers += f"Authorization: Basic {token}\r\n"
        self._socket = socket.create_connection((origin.host, origin.port), policy.timeout)
        if origin.scheme == "https":
            self._socket = _tls().wrap_socket(self._socket, server_hostname=origin.host)

    def close(self) -> None:
        self._socket.close()

    def read(self, path: str, span: Span) -> Chunks:
        offset, length = span or (0, None)
        wanted = f"Range: bytes={offset}-{offset + length - 1}\r\n" if length else ""
        self._socket.sendall(f"GET {path or '/'} HTTP/1.1\r\n{self._headers}{wanted}\r\n".encode())
        response = _Response()
        try:
            while not response.status:
                response.feed(self._socket.recv(_RECEIVE))
            _check(response, offset)
            skip = offset if response.status == 200 else 0  # a server may know no ranges
            while True:
                data = b"".join(response.body)
                response.body.clear()
                chunk = data[skip : None if length is None else skip + length]
                skip = max(0, skip - len(data))
                length = None if length is None else length - len(chunk)
                yield chunk
                if response.is_complete or length == 0:
                    break
                response.feed(self._socket.recv(_RECEIVE))
            self.is_reusable = response.is_complete and response.keeps_alive
        finally:
            response.close()


def _check(response: _Response, offset: int) -> None:
    status, headers = response.status, response.headers
    if status in _REDIRECTS and b"location" in headers:
        raise Redirect(headers[b"location"].decode(errors="replace").strip())
    if status not in (200, 206):
        raise (NotFound if status in (404, 410) else Refused)(f"HTTP {status}")
    if status == 206 and not headers.get(b"content-range", b"").startswith(b"bytes %d-" % offset):
        raise ProtocolError("the server sent a range that was not asked for")
