"""Packed entries, and the checksum that seals the cacher's own records."""

from __future__ import annotations

from struct import Struct

from blobio.cacher.packets import ENTRY
from blobio.crc import crc32

SIZE = ENTRY.size
NO_ENTRY = bytes(SIZE)
PLACE_OF = slice(12, 32)
END_OF = Struct("<24xQ")
OVERHEAD = 192  # at most about what an entry takes in the index, the log and the uses
SEALED = 0x2144DF1C  # the CRC-32 of any bytes that end in their own CRC-32

Draft = tuple[bytes, int, int, int, int]  # an entry's fields, but for its serial number

_SPAN = Struct("<16xQQ")
_NEVER = bytes(4)


def deletion(key: bytes) -> Draft:
    return key, 0, 0, 0, 0


def is_deletion(entry: bytes) -> bool:
    return entry[12:16] == _NEVER


def size_of(entry: bytes) -> int:
    begin, end = _SPAN.unpack_from(entry)
    return int(end - begin)


def split(data: bytes, size: int = SIZE) -> list[bytes]:
    return [data[at : at + size] for at in range(0, len(data), size)]


def seal(data: bytes) -> bytes:
    return data + crc32(data).to_bytes(4, "little")


def is_sealed(data: bytes) -> bool:
    return crc32(data) == SEALED
