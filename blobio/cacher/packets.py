"""The cacher's files, sockets and packets, which docs/cacher.md specifies. All little-endian."""

from __future__ import annotations

import hashlib
from struct import Struct

from blobio.crc import crc32

KEY_SIZE = 12
ENTRY = Struct("<12sIQQII")  # key, entry_time, begin, end, checksum, serial number
Fields = tuple[bytes, int, int, int, int, int]
UNCHECKED = -1  # the checksum of an entry from a server that keeps none
VERSION = Struct("<IIQ")  # entry_time, checksum, size; all 0 for a key that has no value

PLAIN_REQUEST = Struct("<4s12s")  # echo identifier, key; the plain answer is the echo and a PLACE
PLACE = Struct("<IQQ")  # entry_time, begin, end
NOWHERE = bytes(PLACE.size)

COUNT = Struct("<I")
GENERATION = Struct("<Q")
MOST_IN_BATCH = 4096

COMMAND = Struct("<II")  # an operation and its argument
WRITE, COMPACT, STATS, DELETE, CHECK, IF = 1, 2, 3, 4, 5, 6
NO_EXPIRY = 0xFFFFFFFF
SIZED_KEY = Struct("<12sQ")
OUTCOME = Struct("<II")  # an errno, and the length of the text that follows
STILL_WORKING = 0xFFFFFFFF
OTHER_VERSION = 125  # ECANCELED: the condition of an IF does not hold

PLAIN_WRITE = "bcdb_write.sock"
PLAIN_STREAM = "bcdb_query.sock"
PLAIN_DATAGRAM = "bcdb_query.dgram"
LOOKUP = "bcdb_lookup.sock"
ENTRIES = "bcdb_entries.sock"
BATCH = "bcdb_batch.sock"
SOCKETS = dict.fromkeys((PLAIN_WRITE, PLAIN_STREAM, PLAIN_DATAGRAM, LOOKUP, ENTRIES, BATCH))


def hash_key(key: bytes | str) -> bytes:
    """hash_value and then hash_id, as packets hold them: the first 12 bytes of the SHA-256."""
    if isinstance(key, str):
        key = key.encode("utf-8", "surrogateescape")
    return hashlib.sha256(key).digest()[:KEY_SIZE]


def checksum(key: bytes, value: bytes | memoryview = b"") -> int:
    """It covers the key, so that another key's value never passes. `crc32` can continue it."""
    return crc32(value, crc32(key))


def version_of(entry: Fields) -> bytes:
    """What tells a key's values apart. Maintenance does not change it."""
    _, entry_time, begin, end, expected, _ = entry
    return VERSION.pack(
        entry_time, begin & 0xFFFFFFFF if expected == UNCHECKED else expected, end - begin
    )


def generation_folder(root: str, generation: int) -> str:
    return f"{root}/data/cacher/{generation}"


def format_outcome(errno: int, text: str = "") -> bytes:
    data = text.encode(errors="replace")
    return OUTCOME.pack(errno, len(data)) + data
