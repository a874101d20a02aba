"""The client's side of the framed protocol."""

from __future__ import annotations

from blobio.blob import PAGE, SMALL, Blob, StreamedBlob, verified, verified_whole
from blobio.errors import BlobioError, ProtocolError, Refused, Unsupported, VerificationError
from blobio.files.source import name_of
from blobio.tenure import COLLECTABLE, WORDS
from blobio.transport.base import Transport
from blobio.transport.session import Reply, Sessions
from blobio.udig import fits_grammar
from blobio.wire import bodies, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

    from blobio.names import Catalog
    from blobio.transport.connection import Connection
    from blobio.transport.session import Message


class FramedTransport(Transport):
    def __init__(self, sessions: Sessions) -> None:
        self.sessions = sessions

    def close(self) -> None:
        self.sessions.close()

    def open(self, udig: str) -> Blob:
        reply = self.sessions.ask("get", udig)
        if not reply.is_whole:
            return _streamed(udig, reply, lambda: self.sessions.release(reply))
        try:
            return verified_whole(udig, reply.read())
        finally:
            self.sessions.release(reply)

    def open_many(self, udigs: Iterable[str]) -> Iterator[Blob | BlobioError]:
        requests = ((udig, f"get 0 {udig}\n".encode()) for udig in udigs)
        for udig, reply in self.sessions.pipeline(requests):
            if isinstance(reply, Refused):
                yield reply
            elif reply.is_whole:
                try:
                    yield verified_whole(udig, reply.read())
                except VerificationError as error:
                    yield error
            else:
                with _streamed(udig, reply) as blob:
                    yield blob

    def read_range(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        reply = self.sessions.ask("get", f"{udig} {offset} {length}")
        try:
            for chunk in reply.chunks():
                length -= len(chunk)
                if length < 0:
                    raise ProtocolError("the server sent more than the range that was asked for")
                yield chunk
        finally:
            self.sessions.release(reply)

    def put(self, blob: Blob) -> str:
        return self._upload(blob, "put", "")

    def _upload(self, blob: Blob, verb: str, suffix: str) -> str:
        reply = self.sessions.ask(verb, name_of(blob) + suffix, blob)
        try:
            return _stored_udig(reply, blob.udig)
        finally:
            self.sessions.release(reply)

    def put_many(self, blobs: Iterable[Blob]) -> Iterator[str | BlobioError]:
        return self._upload_many(blobs, "put", "")

    def stash_many(
        self, blobs: Iterable[Blob], tenure: int = COLLECTABLE
    ) -> Iterator[str | BlobioError]:
        return self._upload_many(blobs, "stash", f" {WORDS[tenure]}")

    def _upload_many(
        self, blobs: Iterable[Blob], verb: str, suffix: str
    ) -> Iterator[str | BlobioError]:
        unsent = iter(blobs)
        large: list[Blob] = []

        def small_ones() -> Iterator[Message]:
            for blob in unsent:
                if blob.data is None or blob.size > SMALL:
                    large.append(blob)
                    return
                yield blob.udig, f"{verb} {blob.size} {blob.udig}{suffix}\n".encode() + blob.data

        while True:
            for udig, reply in self.sessions.pipeline(small_ones()):
                yield reply if isinstance(reply, Refused) else _stored_udig(reply, udig)
            if not large:
                return
            try:
                yield self._upload(large.pop(), verb, suffix)
            except Refused as refusal:
                yield refusal

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        try:
            sizes = self.known_sizes(udigs)
        except Refused:
            return super().keep_many(udigs)
        present = (udig for udig, size in zip(udigs, sizes, strict=True) if size is not None)
        kept = set()
        for udig, reply in self.sessions.pipeline((u, f"keep 0 {u}\n".encode()) for u in present):
            if isinstance(reply, Reply):
                reply.read()
                kept.add(udig)
        return [udig in kept for udig in udigs]

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        reply = self.sessions.ask("take", udig)
        try:
            with _streamed(udig, reply) as blob:
                save(blob)
        except BaseException:
            reply.connection.close()
            raise
        self._conclude(reply.connection)

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        reply = self.sessions.ask("give", name_of(blob), blob)
        try:
            udig = _stored_udig(reply, blob.udig)
            forget()
        except BaseException:
            reply.connection.close()
            raise
        try:
            self._conclude(reply.connection)
        except BlobioError:  # only the record's last word is lost
            pass
        return udig

    def _conclude(self, connection: Connection) -> None:
        try:
            connection.note(">", framed.OK)
            connection.write(framed.OK)
            reply = Reply(connection)
            reply.read()
        except BaseException:
            connection.close()
            raise
        self.sessions.release(reply)

    def eat(self, udig: str) -> None:
        self.sessions.call("eat", udig)

    def wrap(self) -> str:
        reply = self.sessions.ask("wrap")
        try:
            return _named_udig(reply)
        finally:
            self.sessions.release(reply)

    def roll(self, udig: str) -> None:
        self.sessions.call("roll", udig)

    def prove(self, nonce: str, udigs: Sequence[str]) -> str:
        return self.sessions.call("prove", nonce, bodies.format_udigs(udigs)).decode("latin-1")

    def flush(self) -> None:
        self.sessions.call("flush")

    def drop_cache(self) -> int:
        return framed.parse_number(self.sessions.call("dropcache").decode("latin-1"))

    def catalog(self) -> Catalog:
        from blobio.wire.names import RemoteCatalog

        return RemoteCatalog(lambda verb, body: self._ask_of_names(verb, body=body))

    def _ask_of_names(self, verb: str, arguments: str = "", body: bytes = b"") -> bytes:
        try:
            return self.sessions.call(verb, arguments, body)
        except Unsupported as error:
            if not str(error).endswith(f": {verb}"):
                raise
            raise Unsupported("this server is too old to keep names; upgrade it") from None

    def hold(self, pin: str, udigs: Sequence[str], tenure: int = COLLECTABLE) -> list[bool]:
        reply = self._ask_of_names("hold", f"{pin} {WORDS[tenure]}", bodies.format_udigs(udigs))
        held = set(reply.decode("latin-1").split())
        return [udig in held for udig in udigs]

    def release(self, pin: str) -> None:
        self._ask_of_names("release", pin)

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        reply = self._ask_of_names("prune", f"{'delete' if delete else 'count'} {grace:.0f}")
        count, size = bodies.parse_sizes(reply, 2)
        return count or 0, size or 0

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        return self._numbers("tenure", udigs)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._numbers("has", udigs)

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._numbers("has", udigs, "known")

    def _numbers(self, verb: str, udigs: Sequence[str], manner: str = "") -> list[int | None]:
        sizes: list[int | None] = []
        for start in range(0, len(udigs), PAGE):
            batch = udigs[start : start + PAGE]
            body = self.sessions.call(verb, manner, bodies.format_udigs(batch))
            sizes += bodies.parse_sizes(body, len(batch))
        return sizes

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        return bodies.parse_page(self.sessions.call("list", f"{limit} {after}"), after)


def _streamed(udig: str, reply: Reply, release: Callable[[], None] = lambda: None) -> Blob:
    return StreamedBlob(udig, reply.size, verified(udig, reply.chunks()), release)


def _named_udig(reply: Reply) -> str:
    reply.read()
    if not (reply.arguments and fits_grammar(reply.arguments[0])):
        raise ProtocolError("the server's ok names no udig")
    return reply.arguments[0]


def _stored_udig(reply: Reply, expected: str) -> str:
    reply.read()
    if reply.arguments[:1] != [expected]:
        raise VerificationError(f"the bytes sent were {expected}, but the server stored others")
    return expected
