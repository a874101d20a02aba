"""One signed request to a bucket, and its answer.

botocore finds the endpoint and the credentials. Its client is not used to send: at 2 ms for each
request, it would hold a root to 500 objects a second.
"""

from __future__ import annotations

import base64
import contextlib
import hashlib
import http.client
import os
import socket
import ssl
import threading
import time
from collections.abc import Generator, Iterable, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import botocore.session
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.httpsession import ProxyConfiguration, get_cert_path
from botocore.utils import get_environ_proxies

from blobio.blob import Closing
from blobio.errors import ProtocolError, Unavailable, describe
from blobio.tiers.s3.signing import Credentials, format_query, signed
from blobio.transport.http_client import Response, format_request
from blobio.unix.disk import FileShrank

_CONNECT_TIMEOUT = 3.0
_RENEW_EVERY = 0.5
_PIECE = 120 << 10  # many are in memory at once
_LOST = (OSError, Unavailable, ProtocolError, http.client.HTTPException)
_MISCONFIGURED = (BotoCoreError, ClientError, OSError, ValueError)


class Cut(Unavailable):
    """No whole answer came, so the request may or may not have been carried out."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(describe(cause))
        self.is_silence = isinstance(cause, TimeoutError)


class Misconfigured(Unavailable):
    """The AWS settings name no usable endpoint or credentials."""


class Span(NamedTuple):
    """A part of an open file, as a request's body."""

    fd: int
    start: int
    size: int
    md5: bytes = b""

    def pieces(self) -> Generator[bytes]:
        end = self.start + self.size
        for offset in range(self.start, end, _PIECE):
            wanted = min(_PIECE, end - offset)
            if len(piece := os.pread(self.fd, wanted, offset)) < wanted:
                raise FileShrank
            yield piece


class Request(NamedTuple):
    """An empty key stands for the bucket."""

    method: str
    key: str
    query: Mapping[str, str] = {}
    headers: Mapping[str, str] = {}
    body: bytes | Span | None = None


class Answer(Closing):
    """Its connection is used again if the body is read to the end."""

    def __init__(self, sock: socket.socket, idle: list[socket.socket], is_head: bool) -> None:
        self._response = Response(sock)
        self._socket: socket.socket | None = sock
        self._idle = idle
        self.status = self._response.status
        self.body = b""
        if is_head:
            self._response.on_message_complete()

    def header(self, name: str) -> str:
        return self._response.headers.get(name.encode(), b"").decode("latin-1").strip()

    def chunks(self) -> Generator[bytes]:
        try:
            yield from self._response.chunks()
        except _LOST as error:
            raise Cut(error) from None
        finally:
            self.close()

    def read(self, limit: int) -> None:
        """Read the whole body into `body`."""
        body = bytearray()
        with contextlib.closing(self.chunks()) as chunks:
            for chunk in chunks:
                body += chunk
                if len(body) > limit:
                    raise Cut(ProtocolError(f"an answer is longer than {limit} bytes"))
        self.body = bytes(body)

    def close(self) -> None:
        sock, self._socket = self._socket, None
        if sock:
            self._response.close()
            self._idle.append(sock) if self._response.is_reusable else sock.close()


class _Route:
    """Where the standard AWS settings say that a bucket is."""

    def __init__(self, bucket: str, region: str) -> None:
        session = botocore.session.Session()
        client = session.create_client(
            "s3", region or None, config=Config(signature_version=UNSIGNED)
        )
        sample = client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"})
        self.region = client.meta.region_name.replace("aws-global", "us-east-1")
        self.url = url = urlsplit(sample.removesuffix("k"))
        default_port = ":443" if url.scheme == "https" else ":80"
        self.host = url.netloc.removesuffix(default_port)
        self.idle: list[socket.socket] = []
        proxies = ProxyConfiguration(get_environ_proxies(sample))
        self._proxy = urlsplit(proxy) if (proxy := proxies.proxy_url_for(sample)) else None
        self._proxy_headers: dict[str, str] = proxies.proxy_headers_for(proxy) if proxy else {}
        self._tls = None
        if url.scheme == "https":
            trusted = session.get_config_variable("ca_bundle") or os.environ.get(
                "REQUESTS_CA_BUNDLE"
            )
            self._tls = ssl.create_default_context(cafile=trusted or get_cert_path(True))

    def connect(self, timeout: float) -> socket.socket:
        first = self._proxy or self.url
        connection = http.client.HTTPConnection(
            first.hostname or "", first.port or (443 if first.scheme == "https" else 80), timeout
        )
        if self._proxy and self._tls:
            connection.set_tunnel(
                self.url.hostname or "", self.url.port or 443, self._proxy_headers
            )
        connection.connect()
        sock: socket.socket = connection.sock
        return self._tls.wrap_socket(sock, server_hostname=self.url.hostname) if self._tls else sock

    def head(self, request: Request, credentials: Credentials) -> bytes:
        target = self.url.path + quote(request.key)
        if request.query:
            target += f"?{format_query(request.query)}"
        headers = {"host": self.host} | {k.lower(): v for k, v in request.headers.items()}
        if (body := request.body) is not None:
            md5 = body.md5 if isinstance(body, Span) else new_md5(body).digest()
            headers["content-md5"] = base64.b64encode(md5).decode()
            headers["content-length"] = str(body.size if isinstance(body, Span) else len(body))
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        headers = signed(request.method, target, headers, credentials, self.region, stamp)
        if self._proxy and not self._tls:
            target, headers = f"http://{self.host}{target}", headers | self._proxy_headers
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return format_request(request.method, target, lines)


class Endpoint(Closing):
    def __init__(self, bucket: str) -> None:
        self._bucket = bucket
        self._lock = threading.Lock()
        self._region = ""
        self._route: _Route | None = None
        self._source: Any = None  # of credentials
        self._renewed = -_RENEW_EVERY

    def close(self) -> None:
        while self._route and self._route.idle:
            self._route.idle.pop().close()

    def move_to(self, region: str) -> None:
        with self._lock:
            if region != self._region:
                self._region, self._route = region, None

    def credentials(self, renew: bool = False) -> Credentials:
        """botocore renews those of a role by itself, but reads a file only once."""
        with self._lock, _settings():
            is_wanted = renew or self._source is None
            if is_wanted and time.monotonic() >= self._renewed + _RENEW_EVERY:
                self._source = botocore.session.Session().get_credentials() or self._source
                self._renewed = time.monotonic()
            if self._source is None:
                raise Misconfigured("no credentials; set AWS_ACCESS_KEY_ID or AWS_PROFILE")
            return Credentials(*self._source.get_frozen_credentials()[:3])

    def send(self, request: Request, credentials: Credentials, timeout: float) -> Answer:
        with self._lock, _settings():  # found on use, so that a bad setting is an outage
            route = self._route = self._route or _Route(self._bucket, self._region)
        head = route.head(request, credentials)
        while True:
            sock, is_fresh = None, False
            try:
                try:
                    sock = route.idle.pop()
                except IndexError:
                    is_fresh = True
                    sock = route.connect(min(timeout, _CONNECT_TIMEOUT))
                sock.settimeout(timeout)
                is_sent = _write(sock, head, request.body)
                return Answer(sock, route.idle if is_sent else [], request.method == "HEAD")
            except _LOST as error:
                if sock:
                    sock.close()
                if is_fresh or isinstance(error, TimeoutError | FileShrank):
                    raise Cut(error) from None  # else it was closed while it lay idle


def _write(sock: socket.socket, head: bytes, body: bytes | Span | None) -> bool:
    pieces: Iterable[bytes] = ()
    if isinstance(body, Span):
        pieces = body.pieces()
    else:
        head += body or b""
    try:
        sock.sendall(head)
        for piece in pieces:
            sock.sendall(piece)
    except (ConnectionError, ssl.SSLEOFError):  # it may have refused, and said why
        return False
    return True


@contextlib.contextmanager
def _settings() -> Generator[None]:
    try:
        yield
    except _MISCONFIGURED as error:
        raise Misconfigured(describe(error)) from None


def new_md5(data: bytes = b"") -> hashlib._Hash:
    return hashlib.md5(data, usedforsecurity=False)
