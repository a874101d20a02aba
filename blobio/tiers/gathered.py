"""The answer to `gather`: for each blob a line with its size and then its bytes, or a line `-`."""

from __future__ import annotations

from blobio.blob import SMALL
from blobio.errors import ProtocolError
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

MOST_GATHERED = 1000


def format_gathered(data: bytes | None) -> bytes:
    entry = b"-\n" if data is None else b"%d\n" % len(data) + data
    return framed.format_head("part", len(entry)) + entry


def parse_gathered(chunks: Iterable[bytes]) -> Iterator[bytes | None]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        while start := rest.find(b"\n", 0, 20) + 1:
            size = 0 if rest[:start] == b"-\n" else framed.parse_piece(rest[:start])
            if size > SMALL:
                raise ProtocolError(f"a gathered blob may have at most {SMALL} bytes")
            if len(rest) < start + size:
                break
            yield None if rest[:start] == b"-\n" else rest[start : start + size]
            rest = rest[start + size :]
        if not start and len(rest) >= 20:
            break
    if rest:
        raise ProtocolError("a gathered blob must be a line with its size, and then its bytes")
