"""HTTP request heads and the values in them, free of I/O. llhttp, through httptools, parses."""

from __future__ import annotations

import re
from functools import lru_cache

import httptools

from blobio.errors import BlobioError

MAX_HEAD = 16 << 10
_TLS_HANDSHAKE = b"\x16"
_HOST = re.compile(rb"(\[[\w:.%]+\]|[\w.~%!$&'()*+,;=-]*)(:\d*)?")
_REQUEST_LINE = re.compile(rb"[\w!#$%&'*+.^`|~-]+ \S+ HTTP/(\d)\.(\d)\r\n")
_ABSOLUTE = re.compile(rb"https?://([^/?]+)/?(.*)", re.IGNORECASE)
_OTHER_VERSION = "this server speaks HTTP/1.1"
_SINGLE = (b"host", b"authorization", b"origin")  # two of these could be read two ways


class HttpError(BlobioError):
    """A refusal that only HTTP has a word for."""

    errno = 22

    def __init__(self, status: int, sentence: str, headers: str = "") -> None:
        super().__init__(sentence)
        self.status = status
        self.headers = headers


class WrongPort(HttpError):
    """Its sentence is also the reason phrase, since a native client shows only the first line."""

    def __init__(self, scheme: str) -> None:
        super().__init__(400, f"This port speaks {scheme.upper()}; use an {scheme}:// address")


@lru_cache(16)
def is_host(text: bytes) -> bool:
    return _HOST.fullmatch(text) is not None


def is_foreign(data: bytes) -> bool:
    """Does a connection begin with a TLS handshake, or with a whole line that is not HTTP's?"""
    end = data.find(b"\n")
    return data[:1] == _TLS_HANDSHAKE or (end > 1 and data.find(b" HTTP/", 0, end) < 0)


class Head:
    """Header names are in lower case. Repeated headers are joined with commas."""

    __slots__ = ("headers", "is_old", "keep_alive", "method", "size", "target")

    def __init__(self, text: bytes) -> None:
        self.target = b""
        self.headers: dict[bytes, bytes] = {}
        parser = httptools.HttpRequestParser(self)
        try:
            parser.feed_data(text if b" HTTP/1.1\r\n" in text else _with_known_version(text))
        except httptools.HttpParserUpgrade:  # an offer that may be ignored
            pass
        except httptools.HttpParserCallbackError:
            raise HttpError(400, "Host, Authorization and Origin may each be given once") from None
        except httptools.HttpParserError as error:
            if isinstance(error, httptools.HttpParserInvalidMethodError) and _REQUEST_LINE.match(
                text
            ):
                raise HttpError(501, "this server does not know that method") from None
            raise HttpError(400, f"malformed request: {error}") from None
        version = parser.get_http_version()
        if version not in ("1.0", "1.1"):
            raise HttpError(505, _OTHER_VERSION)
        self.method = parser.get_method()
        self.is_old = version == "1.0"
        if not self.is_old and b"host" not in self.headers:
            raise HttpError(400, "HTTP/1.1 needs a Host header")
        if self.target[:1] != b"/":
            self._read_other_target()
        if not is_host(self.headers.get(b"host", b"")):
            raise HttpError(400, "Host must be a host, and perhaps a port")
        self.keep_alive = self._wants_keep_alive()
        self.size = self._body_size()

    def on_url(self, part: bytes) -> None:
        self.target += part

    def on_header(self, name: bytes, value: bytes) -> None:
        name, value = name.lower(), value.strip(b" \t")
        if name in self.headers:
            if name in _SINGLE:
                raise ValueError(name)
            value = self.headers[name] + b"," + value
        self.headers[name] = value

    def _read_other_target(self) -> None:
        if self.method == b"CONNECT":
            raise HttpError(501, "this server is not a proxy")
        if absolute := _ABSOLUTE.fullmatch(self.target):  # its host overrules the header
            self.headers[b"host"], self.target = absolute[1], b"/" + absolute[2]
        elif (self.method, self.target) != (b"OPTIONS", b"*"):
            raise HttpError(400, "the target must be a path or an http URL")

    def _wants_keep_alive(self) -> bool:
        if b"connection" not in self.headers:
            return not self.is_old
        options = [word.strip() for word in self.headers[b"connection"].lower().split(b",")]
        return b"close" not in options and (not self.is_old or b"keep-alive" in options)

    def _body_size(self) -> int:
        """Return -1 for a chunked body."""
        coding, length = self.headers.get(b"transfer-encoding"), self.headers.get(b"content-length")
        if coding is not None:
            *others, last = (word.strip() for word in coding.lower().split(b","))
            if length is not None or self.is_old or last != b"chunked" or last in others:
                raise HttpError(400, "ambiguous framing: use Content-Length, or chunked alone")
            if others:
                raise HttpError(501, "the only transfer coding known here is chunked")
            return -1
        if length is not None and not (length.isdigit() and len(length) < 20):
            raise HttpError(400, "Content-Length must be one number")
        return int(length or 0)

    def path_and_query(self) -> tuple[str, str]:
        path, _, query = self.target.decode("latin-1").partition("?")
        return path, query


def _with_known_version(text: bytes) -> bytes:
    """A later HTTP/1 is served as 1.1. llhttp would call it, and HTTP/3, malformed."""
    line = _REQUEST_LINE.match(text)
    if line and line[1] != b"1":
        raise HttpError(505, _OTHER_VERSION)
    return text[: line.start(2)] + b"1" + text[line.end(2) :] if line and line[2] > b"1" else text


class Dechunker:
    """Turns a chunked body back into its bytes."""

    def __init__(self) -> None:
        self.is_done = False
        self.has_overrun = False  # bytes of a next request were swallowed
        self._pieces: list[bytes] = []
        self._framing = 0
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")

    def feed(self, data: bytes) -> bytes:
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            if not self.is_done:
                raise HttpError(400, f"malformed chunked body: {error}") from None
            self.has_overrun = True
        body = b"".join(self._pieces)
        self._pieces.clear()
        self._framing = 0 if body else self._framing + len(data)
        if self._framing > MAX_HEAD:
            raise HttpError(400, f"chunk extensions and trailers may have {MAX_HEAD} bytes")
        return body

    def on_message_begin(self) -> None:
        self.has_overrun = self.is_done

    def on_body(self, piece: bytes) -> None:
        if not self.is_done:
            self._pieces.append(piece)

    def on_message_complete(self) -> None:
        self.is_done = True
