"""An HTTP/1.1 client's connection. llhttp, through httptools, parses.

`http.client` would cost more than all the other work on a small file.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Generator
from functools import cache
from typing import TYPE_CHECKING

import httptools

from blobio.blob import UNKNOWN_SIZE
from blobio.errors import ProtocolError, Unavailable

if TYPE_CHECKING:
    import ssl

_RECEIVE = 120 << 10  # under the size at which malloc maps new pages for each buffer
_MOST_WITHOUT_BODY = 256 << 10


@cache
def _tls_context(_: tuple[str | None, ...]) -> ssl.SSLContext:
    import ssl

    return ssl.create_default_context()


def with_tls(sock: socket.socket, host: str) -> socket.socket:
    trusted = os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR")
    return _tls_context(trusted).wrap_socket(sock, server_hostname=host)


def format_request(method: str, target: str, headers: str) -> bytes:
    return f"{method} {target} HTTP/1.1\r\n{headers}\r\n".encode()


class Response:
    """Reads the head of the final response to a request. Header names are in lower case."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._parser = httptools.HttpResponseParser(self)
        self.status = 0  # until the head is whole
        self.reason = b""
        self.headers: dict[bytes, bytes] = {}
        self._body: list[bytes] = []
        self._is_complete = self._keeps_alive = False
        self._without_body = 0
        while not self.status:
            self._receive()

    @property
    def size(self) -> int:
        return int(self.headers.get(b"content-length", UNKNOWN_SIZE))

    @property
    def is_reusable(self) -> bool:
        """May the connection carry another request?"""
        return self._is_complete and self._keeps_alive

    def chunks(self) -> Generator[bytes]:
        while self._body or not self._is_complete:
            if self._body:
                chunk = b"".join(self._body)
                self._body.clear()
                yield chunk
            else:
                self._receive()

    def _receive(self) -> None:
        if not (data := self._socket.recv(_RECEIVE)):
            is_framed = b"content-length" in self.headers or b"transfer-encoding" in self.headers
            if is_framed or not self.status:
                raise Unavailable("the server hung up before the end of its answer")
            self._is_complete = True
            return
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self._is_complete:
                raise ProtocolError(f"bad HTTP from the server: {error}") from None
            self._keeps_alive = False
        self._without_body = 0 if self._body else self._without_body + len(data)
        if self._without_body > _MOST_WITHOUT_BODY:
            raise ProtocolError(f"the server's headers are over {_MOST_WITHOUT_BODY} bytes")

    def close(self) -> None:
        vars(self).pop("_parser", None)  # it refers to us, and only a collection would free both

    def on_message_begin(self) -> None:
        if self._is_complete:
            raise ProtocolError("a second answer")
        self.reason = b""
        self.headers.clear()

    def on_status(self, part: bytes) -> None:
        self.reason += part

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.status:
            self.headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        if (status := self._parser.get_status_code()) >= 200:
            self.status, self._keeps_alive = status, self._parser.should_keep_alive()

    def on_body(self, piece: bytes) -> None:
        self._body.append(piece)

    def on_message_complete(self) -> None:
        self._is_complete = bool(self.status)
