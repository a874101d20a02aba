"""The client's side of the gateway."""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from blobio.address import HTTPS, ONE_STAGE, Address, endpoint
from blobio.blob import PAGE, SMALL, Blob, StreamedBlob, verified, verified_whole
from blobio.errors import (
    EINVAL,
    BlobioError,
    Denied,
    ProtocolError,
    Refused,
    Unavailable,
    Unsupported,
    UsageError,
    VerificationError,
    describe,
    refusal,
)
from blobio.files.source import name_of
from blobio.tenure import COLLECTABLE
from blobio.text import one_line
from blobio.transport.base import Transport
from blobio.transport.connection import Dialer
from blobio.transport.http_client import Response, format_request, with_tls
from blobio.wire import batches, bodies
from blobio.wire.framed import MAX_BODY, NAME_READS

if TYPE_CHECKING:
    from blobio.names import Catalog

Result = TypeVar("Result")

_LOST = (OSError, Unavailable, ProtocolError)
_UNKNOWN_TO_OLD_SERVERS = ("no such path;", "'stash' is not a udig", "'tenure' is not a udig")
_ERRNO_BY_STATUS = {401: 13, 403: 13, 404: 2, 413: 27, 502: 11, 503: 11, 504: 11, 507: 28}


class _Answer:
    """A response, and the connection that goes back to the pool if it is read to its end."""

    def __init__(self, transport: HttpTransport, connection: socket.socket) -> None:
        self._transport = transport
        self._connection = connection
        self.response = Response(connection)

    def chunks(self) -> Generator[bytes]:
        try:
            yield from self.response.chunks()
        except _LOST as error:
            raise self._transport.failure(error) from None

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
            self._transport.idle.append(self._connection)
        else:
            self._connection.close()


class HttpTransport(Transport):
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

    def open(self, udig: str) -> Blob:
        answer = self._ask("GET", f"/blobs/{udig}")
        size = answer.response.size
        if 0 <= size <= SMALL:
            return verified_whole(udig, answer.read())
        return StreamedBlob(udig, size, verified(udig, answer.chunks()), answer.release)

    def read_range(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        (size,) = self.sizes([udig])
        if size is not None and min(length, size - offset) <= 0:
            return
        span = f"Range: bytes={offset}-{offset + max(length, 1) - 1}\r\n"
        answer = self._ask("GET", f"/blobs/{udig}", headers=span)
        try:
            if answer.response.status != 206 or answer.response.size > length:
                raise ProtocolError("the server did not send the range that was asked for")
            yield from answer.chunks()
        finally:
            answer.release()

    def put(self, blob: Blob) -> str:
        return self._upload(blob, [])

    def _upload(self, blob: Blob, query: list[str]) -> str:
        name = name_of(blob)
        method, path = ("PUT", f"/blobs/{name}") if ":" in name else ("POST", "/blobs")
        query = query if ":" in name else [*query, f"algorithm={name}"]
        if (
            self._ask(method, f"{path}?{'&'.join(query)}".rstrip("?"), blob).read()
            != f"{blob.udig}\n".encode()
        ):
            raise VerificationError(
                f"the bytes sent were {blob.udig}, but the server stored others"
            )
        return blob.udig

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        udig = self.put(blob)
        forget()
        return udig

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        raise self.lacks("take")  # a GET and then a DELETE would undo a put made in between

    def remove(self, udig: str) -> None:
        self._ask("DELETE", f"/blobs/{udig}").read()

    def eat(self, udig: str) -> None:
        self._ask("GET", f"/blobs/{udig}?verify").read()

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._numbers("has", udigs)

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._numbers("has?known", udigs)

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        return self._of_names(lambda: self._numbers("tenure", udigs))

    def _numbers(self, question: str, udigs: Sequence[str]) -> list[int | None]:
        pages = self._ask_about(question, udigs)
        return [size for count, body in pages for size in bodies.parse_sizes(body, count)]

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        try:
            pages = list(self._ask_about("keep", udigs))
        except Refused:
            return super().keep_many(udigs)
        kept = {udig for _, body in pages for udig in bodies.parse_udigs(body)}
        return [udig in kept for udig in udigs]

    def _ask_about(self, question: str, udigs: Sequence[str]) -> Iterator[tuple[int, bytes]]:
        for start in range(0, len(udigs), PAGE):
            batch = udigs[start : start + PAGE]
            yield len(batch), self._post(f"/blobs/{question}", bodies.format_udigs(batch))

    def _post(self, path: str, body: bytes = b"") -> bytes:
        return self._ask("POST", path, Blob("", len(body), body)).read()

    def catalog(self) -> Catalog:
        from blobio.wire.names import RemoteCatalog

        return RemoteCatalog(self._ask_of_names)

    def _ask_of_names(self, verb: str, body: bytes) -> bytes:
        if verb not in NAME_READS:  # a fresh connection's request is never sent twice
            self.close()
        return self._of_names(lambda: self._post(f"/names?verb={verb}", body))

    def _of_names(self, ask: Callable[[], Result]) -> Result:
        try:
            return ask()
        except Refused as error:
            if error.errno != EINVAL or not str(error).startswith(_UNKNOWN_TO_OLD_SERVERS):
                raise
            raise Unsupported("this server is too old to keep names; upgrade it") from None

    def hold(self, pin: str, udigs: Sequence[str], tenure: int = COLLECTABLE) -> list[bool]:
        _check_tenure(tenure)
        reply = self._of_names(lambda: self._post(f"/pins/{pin}", bodies.format_udigs(udigs)))
        held = set(reply.decode("latin-1").split())
        return [udig in held for udig in udigs]

    def release(self, pin: str) -> None:
        self._of_names(lambda: self._ask("DELETE", f"/pins/{pin}").read())

    def stash_many(
        self, blobs: Iterable[Blob], tenure: int = COLLECTABLE
    ) -> Iterator[str | BlobioError]:
        _check_tenure(tenure)
        batch: list[tuple[str, bytes]] = []
        size = 0
        for blob in blobs:
            data = blob.data if blob.size <= SMALL and blob.udig else None
            if data is None or size + len(data) > batches.MOST_BYTES or len(batch) == batches.MOST:
                yield from self._stash(batch)
                batch, size = [], 0
            if data is not None:
                batch.append((blob.udig, data))
                size += len(data)
                continue
            try:
                yield self._upload(blob, ["collectable"])
            except Refused as error:
                yield error
        yield from self._stash(batch)

    def _stash(self, batch: list[tuple[str, bytes]]) -> list[str | BlobioError]:
        if not batch:
            return []
        try:
            reply = self._of_names(lambda: self._post("/blobs/stash", batches.format_blobs(batch)))
        except Refused as error:
            return [error] * len(batch)
        outcomes = batches.parse_outcomes(reply, len(batch))
        return [outcome or udig for outcome, (udig, _) in zip(outcomes, batch, strict=True)]

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        reply = self._of_names(lambda: self._post(f"/prune?grace={grace:.0f}{'&delete' * delete}"))
        try:
            found = json.loads(reply)
            return int(found["blobs"]), int(found["bytes"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ProtocolError("the answer to prune is not the expected JSON") from None

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        body = self._ask("GET", f"/blobs?limit={limit}&after={after}").read()
        try:
            entries = [(entry["udig"], entry["size"]) for entry in json.loads(body)["blobs"]]
            return bodies.parse_page(bodies.format_page(entries), after)
        except (ValueError, TypeError, KeyError, RecursionError):
            raise ProtocolError("the server's listing is not the expected JSON") from None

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

    def _ask(
        self,
        method: str,
        path: str,
        body: Blob | None = None,
        headers: str = "",
    ) -> _Answer:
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
                    answer = _Answer(self, connection)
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


def _check_tenure(tenure: int) -> None:
    if tenure != COLLECTABLE:
        raise Denied("Permission denied: a space's blobs can be copied only through a native port")


def _refusal(answer: _Answer) -> BlobioError:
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
