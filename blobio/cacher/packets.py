"""The cacher's files, sockets and packets, which docs/cacher.md specifies. All little-endian."""

from __future__ import annotations

import hashlib
from struct import Struct

KEY_SIZE = 12
ENTRY = Struct("<I12sQQ")  # entry_time, hash_value and hash_id, begin, end

PLAIN_REQUEST = Struct("<4s12s")  # echo identifier, key; the plain answer is the echo and a PLACE
PLACE = Struct("<IQQ")  # entry_time, begin, end
NOWHERE = bytes(PLACE.size)

COUNT = Struct("<I")
GENERATION = Struct("<Q")
MOST_IN_BATCH = 4096

COMMAND = Struct("<II")  # an operation and its argument
WRITE, COMPACT, STATS = 1, 2, 3
NO_EXPIRY = 0xFFFFFFFF
SIZED_KEY = Struct("<12sQ")
OUTCOME = Struct("<II")  # an errno, and the length of the text that follows
STILL_WORKING = 0xFFFFFFFF

PLAIN_WRITE = "bcdb_write.sock"
PLAIN_STREAM = "bcdb_query.sock"
PLAIN_DATAGRAM = "bcdb_query.dgram"
LOOKUP = "bcdb_lookup.sock"
BATCH = "bcdb_batch.sock"
SOCKETS = dict.fromkeys((PLAIN_WRITE, PLAIN_STREAM, PLAIN_DATAGRAM, LOOKUP, BATCH))


def hash_key(key: bytes | str) -> bytes:
    """hash_value and then hash_id, as packets hold them: the first 12 bytes of the SHA-256."""
    if isinstance(key, str):
        key = key.encode("utf-8", "surrogateescape")
    return hashlib.sha256(key).digest()[:KEY_SIZE]


def generation_folder(root: str, generation: int) -> str:
    return f"{root}/data/cacher/{generation}"


def format_outcome(errno: int, text: str = "") -> bytes:
    data = text.encode(errors="replace")
    return OUTCOME.pack(errno, len(data)) + data
