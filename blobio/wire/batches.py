"""Several small blobs in one HTTP body, and the line that answers each."""

from __future__ import annotations

from collections.abc import Sequence

from blobio import udig as udigs
from blobio.errors import BlobioError, ProtocolError, TooLarge, UsageError
from blobio.wire import framed

MOST = 1000
MOST_BYTES = framed.MAX_BODY - MOST * 200  # the rest is for their heads


def format_blobs(blobs: Sequence[tuple[str, bytes]]) -> bytes:
    return b"".join(f"{udig} {len(data)}\n".encode() + data for udig, data in blobs)


def parse_blobs(body: bytes) -> list[tuple[str, bytes]]:
    blobs: list[tuple[str, bytes]] = []
    at = 0
    while at < len(body):
        if len(blobs) == MOST:
            raise TooLarge(f"one request may have {MOST} blobs")
        start = body.find(b"\n", at, at + 200) + 1
        udig, _, size = body[at : max(at, start - 1)].partition(b" ")
        if not size.isdigit() or (at := start + int(size)) > len(body):
            raise UsageError("each blob is a line of its udig and its size, and then its bytes")
        blobs.append((udigs.check(udig.decode("latin-1")), body[start:at]))
    return blobs


def format_outcomes(outcomes: Sequence[BlobioError | None]) -> bytes:
    return b"".join(framed.format_refusal(error) if error else framed.OK for error in outcomes)


def parse_outcomes(body: bytes, count: int) -> list[BlobioError | None]:
    lines = body.splitlines(keepends=True)
    if len(lines) != count or not all(line == framed.OK or line[:3] == b"no " for line in lines):
        raise ProtocolError(f"expected an answer for each of {count} blobs")
    return [None if line == framed.OK else framed.parse_refusal(line) for line in lines]
