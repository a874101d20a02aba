"""The entries that a pack is made of."""

from __future__ import annotations

import os
from struct import Struct
from zlib import crc32

from blobio.blob import SMALL

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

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
HEADER_SIZE = _HEADER.size
_LONGEST_HEAD = HEADER_SIZE + 255
_WINDOW = 64 << 10


def blob_draft(key: bytes, flags: int, size: int, seconds: int, body: bytes) -> Draft:
    return key, flags, size, seconds, crc32(body), body, NOWHERE


def cancelling(draft: Draft, place: Place) -> Draft:
    return *draft[:6], place[:2]


def tombstone(key: bytes, flag: int, cancelled: Spot) -> Draft:
    return key, flag, 0, 0, 0, b"", cancelled


def _seed(pack: int, offset: int) -> int:
    """An entry is valid only where it was written, so a pack stored as a blob stays a blob."""
    return (pack * 0x9E3779B1 + offset) & 0xFFFFFFFF


def encode(draft: Draft, pack: int, offset: int) -> bytes:
    key, flags, size, seconds, checksum, body, (home, at) = draft
    fields = _FIELDS.pack(len(key), flags, len(body), size, seconds, checksum, home, at) + key
    return b"".join((_LEAD.pack(_MARK, crc32(fields, _seed(pack, offset))), fields, body))


def end_of(entry: Entry) -> int:
    return entry[0] + HEADER_SIZE + len(entry[1]) + entry[3]


def intact_body(fd: int, entry: Entry) -> bytes | None:
    body = os.pread(fd, entry[3], end_of(entry) - entry[3])
    return body if len(body) == entry[3] and crc32(body) == entry[6] else None


def scan(fd: int, pack: int, offset: int, end: int) -> Iterator[Entry]:
    """Yield the entries that begin in a span and have a sound header. Skip all else."""
    window, base = b"", offset
    while offset < end:
        at = offset - base
        if at + _LONGEST_HEAD > len(window) and base + len(window) < end:
            window, base, at = os.pread(fd, min(_WINDOW, end - offset), offset), offset, 0
        if at + HEADER_SIZE > len(window):
            return
        fields = _HEADER.unpack_from(window, at)
        mark, checksum, width, flags, length, size, seconds, body, _, _ = fields
        key_end = at + HEADER_SIZE + width
        if (
            mark == _MARK
            and length <= SMALL
            and crc32(window[at + _LEAD.size : key_end], _seed(pack, offset)) == checksum
        ):
            key = window[at + HEADER_SIZE : key_end]
            yield offset, key, flags, length, size, seconds, body, fields[8:]
            offset = base + key_end + length
        else:
            found = window.find(_MARK, at + 1)
            offset = base + (found if found >= 0 else len(window) - 1)
