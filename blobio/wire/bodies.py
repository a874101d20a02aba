"""The bodies and arguments of requests about many blobs: lines of text."""

from __future__ import annotations

from blobio import udig as udigs
from blobio.blob import PAGE
from blobio.errors import ProtocolError, TooLarge, UsageError
from blobio.tenure import WORDS
from blobio.wire.framed import parse_number

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable


def format_udigs(names: Iterable[str]) -> bytes:
    return "".join(f"{udig}\n" for udig in names).encode()


def parse_udigs(body: bytes) -> list[str]:
    lines = body.decode("latin-1").split()
    if len(lines) > PAGE:
        raise TooLarge(f"one request may name at most {PAGE} udigs")
    return [udigs.check(line) for line in lines]


def format_sizes(sizes: Iterable[int | None]) -> bytes:
    return "".join("-\n" if size is None else f"{size}\n" for size in sizes).encode()


def parse_sizes(body: bytes, count: int) -> list[int | None]:
    lines = body.decode("latin-1").split()
    if len(lines) != count:
        raise ProtocolError(f"asked for {count} sizes, and got {len(lines)}")
    return [None if line == "-" else parse_number(line) for line in lines]


def format_page(entries: Iterable[tuple[str, int]]) -> bytes:
    return "".join(f"{udig} {size}\n" for udig, size in entries).encode()


def parse_page(body: bytes, after: str) -> list[tuple[str, int]]:
    entries = []
    for line in body.decode("latin-1").splitlines():
        udig, _, size = line.partition(" ")
        if not udigs.fits_grammar(udig) or udig <= after:
            raise ProtocolError(f"a listing must hold udigs in rising order, not {line[:80]!r}")
        entries.append((udig, parse_number(size)))
        after = udig
    return entries


def parse_tenure(word: str) -> int:
    if word not in WORDS[:2]:
        raise UsageError(f"expected {WORDS[0]} or {WORDS[1]}, not {word[:40]!r}")
    return WORDS.index(word)


def parse_pin(word: str) -> str:
    if len(word) != 32 or word.strip("0123456789abcdef"):
        raise UsageError("a pin's name is 32 lower-case hex digits")
    return word
