"""The entries that a pack is made of."""

from __future__ import annotations

import os
from struct import Struct

from blobio.blob import SMALL
from blobio.crc import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    Place = tuple[int, int, int, int, int]  # pack, offset, flags, length of the body, plain size
    Spot = tuple[int, int]  # a pack and an offset
    # Offset, key, flags, length of the body, plain size, time, body's CRC, and what it cancels.
    Entry = tuple[int, bytes, int, int, int, int, int, Spot]
    # Key, flags, plain size, time, body's CRC, body, and what it cancels.
    Draft = tuple[bytes, int, int, int, int, bytes, Spot]

TENURE, COMPRESSED, TAKEN, OBSOLETE = 3, 4, 8, 16
TOMBSTONE = TAKEN | OBSOLETE
NOWHERE = 0, 0

_MARK = b"\xb1\x0b"
_LEAD = Struct("<2sI")  # the mark, and the CRC of the fields and the key
_FIELDS = Struct("<BBIIIIII")
_HEADER = Struct("<2sIBBIIIIII")
_unpack = _HEADER.unpack_from
HEADER_SIZE, _LEAD_SIZE = _HEADER.size, _LEAD.size
_LONGEST_HEAD = HEADER_SIZE + 255
_WINDOW = 64 << 10
_CRC_MASK = 0xFFFFFFFF


def blob_draft(key: bytes, flags: int, size: int, seconds: int, body: bytes) -> Draft:
    return key, flags, size, seconds, crc32(body), body, NOWHERE


def cancelling(draft: Draft, place: Place) -> Draft:
    return *draft[:6], place[:2]


def tombstone(key: bytes, flag: int, cancelled: Spot) -> Draft:
    return key, flag, 0, 0, 0, b"", cancelled


def _seed(pack: int) -> int:
    """A header's CRC starts from this plus its offset. So a pack stored as a blob stays a blob."""
    return (pack * 0x9E3779B1) & _CRC_MASK


def encode(drafts: Iterable[Draft], pack: int, offset: int) -> tuple[bytes, list[int]]:
    """Return entries that are to be written at an offset, and where each of them will begin."""
    parts: list[bytes] = []
    offsets, seed = [], _seed(pack)
    for key, flags, size, seconds, checksum, body, (home, at) in drafts:
        length = len(body)
        fields = _FIELDS.pack(len(key), flags, length, size, seconds, checksum, home, at) + key
        parts += _LEAD.pack(_MARK, crc32(fields, (seed + offset) & _CRC_MASK)), fields, body
        offsets.append(offset)
        offset += _LEAD_SIZE + len(fields) + length
    return b"".join(parts), offsets


def end_of(entry: Entry) -> int:
    return entry[0] + HEADER_SIZE + len(entry[1]) + entry[3]


def intact_body(fd: int, entry: Entry) -> bytes | None:
    body = os.pread(fd, entry[3], end_of(entry) - entry[3])
    return body if len(body) == entry[3] and crc32(body) == entry[6] else None


def scan(fd: int, pack: int, offset: int, end: int) -> Iterator[Entry]:
    """Yield the entries that begin in a span and have a sound header. Skip all else."""
    window, base, filled, seed = b"", offset, 0, _seed(pack)
    while offset < end:
        at = offset - base
        if at + _LONGEST_HEAD > filled and base + filled < end:
            window, base, at = os.pread(fd, min(_WINDOW, end - offset), offset), offset, 0
            filled = len(window)
        if (key_start := at + HEADER_SIZE) > filled:
            return
        mark, crc, width, flags, length, size, seconds, body, home, spot = _unpack(window, at)
        key_end = key_start + width
        if (
            mark == _MARK
            and length <= SMALL
            and crc32(window[at + _LEAD_SIZE : key_end], (seed + offset) & _CRC_MASK) == crc
        ):
            yield (
                offset,
                window[key_start:key_end],
                flags,
                length,
                size,
                seconds,
                body,
                (home, spot),
            )
            offset = base + key_end + length
        else:
            found = window.find(_MARK, at + 1)
            offset = base + (found if found >= 0 else filled - 1)
