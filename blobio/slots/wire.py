"""The bodies of the slot verbs, which docs/slot-protocol.md specifies. Free of I/O."""

from __future__ import annotations

from blobio.errors import ProtocolError, TooLarge, UsageError
from blobio.slots.hashes import NODE_ID_SIZE
from blobio.unix.channel import Channel
from blobio.wire.framed import parse_number

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence

    Span = tuple[int, int]  # an offset and a length

MAX_READ = 8 << 20  # the data in one reply
MAX_SPANS = 1024  # in one read, and tests in one write
MAX_REPLY = MAX_READ + (4 << 20)  # with the lines that describe the data
LAST_SHARE = 255
ACCEPTED, REJECTED = "accepted", "rejected"
DRAINING = "draining"
OPERATORS: dict[str, Callable[[bytes, bytes], bool]] = {
    "lt": bytes.__lt__,
    "le": bytes.__le__,
    "eq": bytes.__eq__,
    "ne": bytes.__ne__,
    "ge": bytes.__ge__,
    "gt": bytes.__gt__,
}
_MAX_LINE = 256
_BASE32 = frozenset("abcdefghijklmnopqrstuvwxyz234567")
_HEX = frozenset("0123456789abcdef")


def is_index(word: str) -> bool:
    """The storage index names a folder, so only its one exact spelling will do."""
    return len(word) == 26 and _BASE32.issuperset(word) and word[-1] in "aeimquy4"


def parse_index(word: str) -> str:
    if not is_index(word):
        raise UsageError("a storage index is 16 bytes in lower-case base32")
    return word


def parse_hex(word: str, size: int) -> bytes:
    if len(word) != 2 * size or not _HEX.issuperset(word):  # it may be a secret: do not echo it
        raise UsageError(f"expected {2 * size} lower-case hex digits")
    return bytes.fromhex(word)


def parse_size(word: str) -> int:
    try:
        return parse_number(word)
    except ProtocolError:  # the frame around it is sound, so the session can go on
        raise UsageError("expected a number from 0 to 2**63 - 1") from None


def parse_offset(word: str) -> int:
    return -parse_size(word[1:]) if word.startswith("-") else parse_size(word)


def parse_share_number(word: str) -> int:
    if (number := parse_size(word)) > LAST_SHARE:
        raise UsageError(f"a share number is at most {LAST_SHARE}")
    return number


def format_spans(spans: Iterable[Span]) -> bytes:
    return b"".join(b"%d %d\n" % span for span in spans)


def parse_spans(body: bytes) -> list[Span]:
    words = body.decode("latin-1").split()
    if len(words) > 2 * MAX_SPANS:
        raise TooLarge(f"one read may have at most {MAX_SPANS} spans")
    if len(words) % 2:
        raise UsageError("a span is an offset and a length")
    return list(zip(map(parse_offset, words[::2]), map(parse_size, words[1::2]), strict=True))


class Reading:
    """What a read found in one container. A damaged one has no `node_id` and no pieces."""

    __slots__ = ("node_id", "number", "pieces", "size")

    def __init__(self, number: int, size: int, node_id: bytes, pieces: list[bytes]) -> None:
        self.number = number
        self.size = size
        self.node_id = node_id  # of the server that its write enabler was made for
        self.pieces = pieces


def format_pieces(pieces: Sequence[bytes]) -> list[bytes]:
    return [" ".join(str(len(piece)) for piece in pieces).encode() + b"\n", *pieces]


def format_readings(readings: Iterable[Reading]) -> list[bytes]:
    parts = []
    for reading in readings:
        if reading.node_id:
            parts.append(f"{reading.number} {reading.size} {reading.node_id.hex()}\n".encode())
            parts += format_pieces(reading.pieces)
        else:
            parts.append(b"%d damaged\n" % reading.number)
    return parts


def _line_at(body: bytes, start: int) -> tuple[list[str], int]:
    end = body.find(b"\n", start, start + 9 * MAX_SPANS) + 1
    if not end:
        raise ProtocolError("the reply has an unfinished line")
    return body[start:end].decode("latin-1").split(), end


def _pieces_at(body: bytes, start: int, count: int) -> tuple[list[bytes], int]:
    words, at = _line_at(body, start)
    pieces = []
    for size in map(parse_number, words):
        pieces.append(body[at : at + size])
        at += size
    if len(pieces) != count or at > len(body):
        raise ProtocolError("the reply does not hold the pieces that were asked for")
    return pieces, at


def parse_readings(body: bytes, span_count: int) -> list[Reading]:
    readings: list[Reading] = []
    at = 0
    while at < len(body):
        words, at = _line_at(body, at)
        try:
            if words[1:] == ["damaged"]:
                reading = Reading(parse_share_number(words[0]), 0, b"", [])
            else:
                number, size, node = words
                pieces, at = _pieces_at(body, at, span_count)
                node_id = parse_hex(node, NODE_ID_SIZE)
                reading = Reading(parse_share_number(number), parse_size(size), node_id, pieces)
        except ValueError:
            raise ProtocolError("the reply describes a share wrongly") from None
        if readings and reading.number <= readings[-1].number:
            raise ProtocolError("the reply's shares are out of order")
        readings.append(reading)
    return readings


def step(*words: str | int | bytes) -> bytes:
    """Return one line of a write's body. Bytes are written in hex."""
    shown = (word.hex() if isinstance(word, bytes) else str(word) for word in words)
    return " ".join(shown).encode() + b"\n"


def comparison(number: int, span: Span, operator: str, specimen: bytes) -> bytes:
    return step("test", number, *span, operator, len(specimen)) + specimen


class Steps(Channel):
    """Reads the body of a write as it arrives: lines, some of them followed by bytes."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        super().__init__(-1, -1)
        self._chunks = iter(chunks)
        self._rest = b""

    def failure(self, cause: str) -> UsageError:
        return UsageError("the body ends in the middle of a step")

    def _recv(self, limit: int) -> bytes:
        data = self._rest or next(self._chunks, b"")
        self._rest = data[limit:]
        return data[:limit]

    def next_words(self) -> list[str] | None:
        line = self.read_line(_MAX_LINE)
        if line and line[-1:] != b"\n":
            raise UsageError(f"a step must end in a newline within {_MAX_LINE} bytes")
        return line.decode("latin-1").split() if line else None
