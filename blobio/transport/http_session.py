"""A client's connections to the gateway: a request on one of them, and its answer."""

from __future__ import annotations

import os
import socket
from collections.abc import Generator

from blobio.address import HTTPS, ONE_STAGE, Address, endpoint
from blobio.blob import Blob, Closing
from blobio.errors import (
    BlobioError,
    Denied,
    ProtocolError,
    Unavailable,
    UsageError,
    describe,
    refusal,
)
from blobio.text import one_line
from blobio.transport.connection import Dialer
from blobio.transport.http_client import Response, format_request, with_tls
from blobio.wire.framed import MAX_BODY

_LOST = (OSError, Unavailable, ProtocolError)
_ERRNO_BY_STATUS = {401: 13, 403: 13, 404: 2, 413: 27, 502: 11, 503: 11, 504: 11, 507: 28}


class Answer:
    """A response, and the connection that goes back to the pool if it is read to its end."""

    def __init__(self, sessions: HttpSessions, connection: socket.socket) -> None:
        self._sessions = sessions
        self._connection = connection
        self.response = Response(connection)

    def chunks(self) -> Generator[bytes]:
        try:
            yield from self.response.chunks()
        except _LOST as error:
            raise self._sessions.failure(error) from None

    def read(self) -> bytes:
        body = b""
        try:
            for chunk in self.chunks():
                body += chunk
                if len(body) > MAX_BODY:
                    raise ProtocolError(f"the server's reply is longer than {MAX_BODY} bytes")
        finally:
            self.release()
        return body

    def release(self) -> None:
        self.response.close()
        if self.response.is_reusable:
            self._sessions.idle.append(self._connection)
        else:
            self._connection.close()


class HttpSessions(Closing):
    """A pool of connections. Each request borrows its own, so requests may overlap."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        token = dialer.token or os.environ.get("BLOBIO_TOKEN", "").strip()
        if not (token.isascii() and token.isprintable()):
            raise UsageError("a token must be printable ASCII")
        address = dialer.address
        host = (
            endpoint(address.host.encode("idna").decode(), address.port)
            if address.host
            else "localhost"
        )
        self._headers = f"Host: {host}\r\nAccept-Encoding: identity\r\nPrefer: processing\r\n"
        self._headers += f"Authorization: Bearer {token}\r\n" if token else ""
        self._pid = os.getpid()
        self.idle = [self._connect()]

    def close(self) -> None:
        idle, self.idle = self.idle, []
        while idle:
            idle.pop().close()

    def failure(self, error: BaseException) -> Unavailable:
        return Unavailable(f"{self._dialer.address}: {one_line(describe(error) or repr(error))}")

    def _connect(self) -> socket.socket:
        address = self._dialer.address
        plain = self._dialer.dial().socket
        sock = socket.socket(fileno=plain.detach())
        sock.settimeout(self._dialer.timeout)
        if address.dialect == HTTPS:
            import ssl

            try:
                sock = with_tls(sock, address.host or "localhost")
            except OSError as error:
                remedy = ""
                if isinstance(error, ssl.SSLCertVerificationError):
                    remedy = "; to trust its authority, set SSL_CERT_FILE"
                elif isinstance(error, ssl.SSLError):
                    remedy = (
                        "; if that port has no TLS, use http://, or for a native port no scheme"
                    )
                raise Unavailable(f"{self.failure(error)}{remedy}") from None
        return sock

    def _borrow(self, may_reuse: bool) -> tuple[socket.socket, bool]:
        if self._pid != os.getpid() or not may_reuse:  # forked: those are the parent's
            self._pid = os.getpid()
            self.close()
        try:
            return self.idle.pop(), True
        except IndexError:
            return self._connect(), False

    def ask(
        self,
        method: str,
        path: str,
        body: Blob | None = None,
        headers: str = "",
    ) -> Answer:
        if self._dialer.trace:
            self._dialer.trace(f"> {method} {path}")
        if body is not None:
            framing = (
                "Transfer-Encoding: chunked" if body.size < 0 else f"Content-Length: {body.size}"
            )
            headers += f"{framing}\r\n"
        head = format_request(method, path, self._headers + headers)
        while True:
            connection, is_reused = self._borrow(body is None or body.data is not None)
            try:
                self._send(connection, head, body)
                try:
                    if not is_reused:
                        self._check_dialect(connection)
                    answer = Answer(self, connection)
                    break
                except _LOST as error:
                    # The server may have closed an idle connection; every request can be repeated.
                    if not is_reused or isinstance(error, TimeoutError):
                        raise self.failure(error) from None
            except BaseException:
                connection.close()
                raise
            connection.close()
        if self._dialer.trace:
            self._dialer.trace(f"< {answer.response.status}")
        if not 200 <= answer.response.status < 300:
            raise _refusal(answer)
        return answer

    def _check_dialect(self, connection: socket.socket) -> None:
        address = self._dialer.address
        if address.dialect != HTTPS and connection.recv(2, socket.MSG_PEEK) == b"no":
            native = Address(ONE_STAGE, address.host, address.port, address.path)
            raise UsageError(f"{address} is a native port, and does not speak HTTP; use {native}")

    def _send(self, connection: socket.socket, head: bytes, body: Blob | None) -> None:
        """Stop quietly if the server leaves or answers early: its response says why."""
        is_chunked = body is not None and body.size < 0
        if not self._try(connection, head) or body is None:
            return
        for chunk in body.chunks():
            data = b"%x\r\n%b\r\n" % (len(chunk), chunk) if is_chunked else chunk
            if not self._try(connection, data):
                return
        if is_chunked:
            self._try(connection, b"0\r\n\r\n")

    def _try(self, connection: socket.socket, data: bytes) -> bool:
        try:
            connection.sendall(data)
        except TimeoutError as error:
            raise self.failure(error) from None
        except OSError:
            return False
        return True


def _refusal(answer: Answer) -> BlobioError:
    response = answer.response
    text = answer.read()[:500].decode(errors="replace").strip()
    errno = response.headers.get(b"blobio-errno", b"").decode("latin-1").strip()
    if errno.isdecimal():
        error = refusal(int(errno[:4]), one_line(text))
    else:  # from a proxy, or some other server
        sentence = one_line(
            f"the server answered {response.status} {response.reason.decode('latin-1')}"
        )
        error = refusal(_ERRNO_BY_STATUS.get(response.status, 5), sentence)
    return Denied(f"{error}; set BLOBIO_TOKEN") if response.status == 401 else error
