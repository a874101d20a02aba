"""The client's side of the gateway."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from blobio.blob import PAGE, SMALL, Blob, StreamedBlob, verified, verified_whole
from blobio.errors import (
    EINVAL,
    BlobioError,
    Denied,
    ProtocolError,
    Refused,
    Unsupported,
    VerificationError,
)
from blobio.files.source import name_of
from blobio.tenure import COLLECTABLE
from blobio.transport.base import Transport
from blobio.transport.connection import Dialer
from blobio.transport.http_session import HttpSessions
from blobio.wire import batches, bodies
from blobio.wire.framed import NAME_READS

if TYPE_CHECKING:
    from blobio.names import Catalog

Result = TypeVar("Result")

_UNKNOWN_TO_OLD_SERVERS = ("no such path;", "'stash' is not a udig", "'tenure' is not a udig")


class HttpTransport(Transport):
    def __init__(self, dialer: Dialer) -> None:
        self._sessions = HttpSessions(dialer)
        self._ask = self._sessions.ask

    def close(self) -> None:
        self._sessions.close()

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


def _check_tenure(tenure: int) -> None:
    if tenure != COLLECTABLE:
        raise Denied("Permission denied: a space's blobs can be copied only through a native port")
