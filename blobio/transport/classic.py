"""The client's side of the one-stage and two-stage dialects: a connection for each request."""

from __future__ import annotations

from blobio.address import TWO_STAGE
from blobio.blob import SMALL, UNKNOWN_SIZE, Blob, Closing, StreamedBlob, mismatch, verified
from blobio.errors import NotFound, ProtocolError, Refused, Unavailable
from blobio.files.source import identify
from blobio.hashing import StreamHasher
from blobio.transport.base import Transport
from blobio.udig import algorithm_of, fits_grammar
from blobio.wire.classic import MAX_LINE, NO, OK, format_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterator

    from blobio.transport.connection import Connection, Dialer


class _Conversation(Closing):
    def __init__(self, dialer: Dialer, verb: str, udig: str = "") -> None:
        self.connection = dialer.dial()
        self._subject = f"{verb} {udig}".strip()
        try:
            self.say(format_request(verb, udig))
        except BaseException:
            self.connection.close()
            raise

    def close(self) -> None:
        self.connection.close()

    def say(self, line: bytes) -> None:
        self.connection.note(">", line)
        self.connection.write(line)

    def hear(self) -> bytes:
        line = self.connection.read_line(MAX_LINE)
        self.connection.note("<", line)
        return line

    def expect_ok(self, refusal: type[Refused] = Refused, why: str = "") -> None:
        line = self.hear()
        if line == NO:
            raise refusal(f"{self._subject}: the server answered no{why}")
        if not line:
            raise self.connection.failure(f"{self._subject}: the connection closed with no answer")
        if line != OK:
            raise ProtocolError(f"{self._subject}: expected ok or no, not {line[:60]!r}")


_ABSENT = "; it has no such blob, or will not serve it"
_ONLY_SHA = "; if it is a C server, try --algorithm sha"


class ClassicTransport(Transport):
    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._two_stage = dialer.address.dialect == TWO_STAGE

    def open(self, udig: str) -> Blob:
        talk = _Conversation(self._dialer, "get", udig)
        try:
            talk.expect_ok(NotFound, _ABSENT)
        except BaseException:
            talk.connection.close()
            raise
        chunks = verified(udig, iter(talk.connection.read_some, b""))
        return StreamedBlob(udig, UNKNOWN_SIZE, chunks, talk.connection.close)

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        with _Conversation(self._dialer, "take", udig) as talk:
            talk.expect_ok(NotFound, _ABSENT)
            chunks = _until_digest_matches(udig, talk.connection)
            with StreamedBlob(udig, UNKNOWN_SIZE, chunks, lambda: None) as blob:
                save(blob)
            talk.say(OK)
            talk.expect_ok(why=": the copy is saved, but the server keeps its own")

    def put(self, blob: Blob) -> str:
        udig = identify(blob)
        with _Conversation(self._dialer, "put", udig) as talk:
            self._upload(talk, blob)
            # A two-stage server's first ok is only a go-ahead, so hear all that it has to say.
            if self._last_word(talk) == NO:
                raise Refused(f"put {udig}: the server answered no")
        return udig

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        udig = identify(blob)
        with _Conversation(self._dialer, "give", udig) as talk:
            self._upload(talk, blob)
            # The ok may be a two-stage server's go-ahead. Only an eat shows that it has the blob.
            is_stored = self._has(udig)
            if not is_stored and not self._two_stage:
                talk.expect_ok()
                is_stored = self._has(udig)
            elif not self._two_stage and talk.connection.has_input():
                talk.expect_ok()
            talk.say(OK if is_stored else NO)
            talk.connection.finish_writing()
            if self._last_word(talk) == NO or not is_stored:
                raise Refused(f"give {udig}: the server did not keep the blob; the source stays")
        forget()
        return udig

    def eat(self, udig: str) -> None:
        with _Conversation(self._dialer, "eat", udig) as talk:
            talk.expect_ok(NotFound, _ABSENT)

    def wrap(self) -> str:
        with _Conversation(self._dialer, "wrap") as talk:
            talk.expect_ok()
            udig = talk.hear().decode("latin-1").removesuffix("\n")
        if not fits_grammar(udig):
            raise ProtocolError(f"wrap: expected a udig, not {udig[:60]!r}")
        return udig

    def roll(self, udig: str) -> None:
        with _Conversation(self._dialer, "roll", udig) as talk:
            talk.expect_ok()

    def _has(self, udig: str) -> bool:
        try:
            self.eat(udig)
        except Refused:
            return False
        return True

    def _upload(self, talk: _Conversation, blob: Blob) -> None:
        connection = talk.connection
        if self._two_stage:
            try:
                talk.expect_ok()
            except (Refused, Unavailable) as error:
                raise type(error)(f"{error}; if it is not bio4d, leave out bio4:") from None
        try:
            for chunk in blob.chunks():
                if connection.sent > SMALL and connection.has_input() and connection.peek(3) == NO:
                    break
                connection.write(chunk)
        except Unavailable:
            if connection.timed_out or not (connection.has_input() and connection.peek(3) == NO):
                raise
        talk.expect_ok(why="" if blob.udig[:4] == "sha:" else _ONLY_SHA)

    @staticmethod
    def _last_word(talk: _Conversation) -> bytes:
        """Read to the close, and return the last line before it."""
        last = b""
        for _ in range(3):
            if not (line := talk.hear()):
                break
            last = line
        return last


def _until_digest_matches(udig: str, connection: Connection) -> Generator[bytes]:
    """In a take the connection stays open, so only the digest marks the blob's end."""
    hasher = StreamHasher(algorithm_of(udig))
    held = b""
    try:
        for chunk in _arrivals(connection):
            if not chunk and hasher.udig() == udig:
                break
            if chunk:
                hasher.update(chunk)
                if held:
                    yield held
                held = chunk
        else:
            raise mismatch(udig)
    finally:
        hasher.close()
    if held:
        yield held


def _arrivals(connection: Connection) -> Iterator[bytes]:
    """Yield what arrives, and nothing whenever the sender pauses or closes."""
    while True:
        chunk = connection.read_ready()
        if not chunk:
            yield b""
            if chunk is not None or not (chunk := connection.read_some()):
                return
        yield chunk
