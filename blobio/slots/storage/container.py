"""Tahoe-LAFS's mutable container: a header, leases, and one share's bytes."""

from __future__ import annotations

import os
import struct
from hashlib import blake2b
from hmac import compare_digest

MAGIC_V1 = b"Tahoe mutable container v1\n\x75\x09\x44\x03\x8e"
MAGIC_V2 = b"Tahoe mutable container v2\n\xc3\x55\x21\x99\x25"
DATA_AT = 468
LEASE_SECONDS = 31 * 86400
MOST_LEASES = 1024

_HEADER = struct.Struct(">32s20s32sQQ")
_LEASE = struct.Struct(">II32s32s20s")
_FREE = bytes(_LEASE.size)
_INLINE_LEASES = 4
_COUNT_SIZE = 4


class Container:
    """A container's bookkeeping. Changes stay in memory: `head` and `tail` are what to store."""

    def __init__(self, node_id: bytes, enabler: bytes) -> None:
        self.magic = MAGIC_V2
        self.node_id = node_id
        self.enabler = enabler
        self.size = 0
        self.tail_at = DATA_AT
        self.file_size = 0
        self.is_sound = True
        self.leases = [_FREE] * _INLINE_LEASES

    @classmethod
    def load(cls, fd: int, with_leases: bool) -> Container:
        """Of a container that is not sound, only `enabler` and `file_size` mean anything."""
        head = os.pread(fd, DATA_AT, 0).ljust(DATA_AT, b"\0")
        magic, node_id, enabler, size, tail_at = _HEADER.unpack_from(head)
        found = cls(node_id, enabler)
        found.file_size = os.fstat(fd).st_size
        fits = DATA_AT + size <= tail_at <= found.file_size - _COUNT_SIZE
        found.is_sound = fits and magic in (MAGIC_V1, MAGIC_V2)
        if found.is_sound:
            found.magic, found.size, found.tail_at = magic, size, tail_at
            if with_leases:
                count = min(int.from_bytes(os.pread(fd, _COUNT_SIZE, tail_at)), 64 * MOST_LEASES)
                extra = os.pread(fd, count * _LEASE.size, tail_at + _COUNT_SIZE)
                records = head[_HEADER.size :] + extra
                starts = range(0, len(records) - _LEASE.size + 1, _LEASE.size)
                found.leases = [records[at : at + _LEASE.size] for at in starts]
        return found

    def admits(self, enabler: bytes) -> bool:
        """A stump too short for its header belongs to nobody. Any other file keeps its guard."""
        return self.file_size < _HEADER.size or compare_digest(self.enabler, enabler)

    def clip(self, offset: int, length: int) -> tuple[int, int]:
        """Return the file offset and the length of the part of a span that lies in the data."""
        start = offset + self.size if offset < 0 else offset
        end = min(start + length, self.size)
        start = min(max(start, 0), self.size)
        return DATA_AT + start, max(end - start, 0)

    def grant_lease(self, renew: bytes, cancel: bytes, node_id: bytes, now: int) -> bool:
        """Renew the lease that has this secret, or add one. Return False if there is no room."""
        if self.magic == MAGIC_V2:
            renew, cancel = (blake2b(secret, digest_size=32).digest() for secret in (renew, cancel))
        expiry = min(now + LEASE_SECONDS, 0xFFFFFFFF)
        free, lapsed = [], []
        for at, record in enumerate(self.leases):
            owner, until, secret, *rest = _LEASE.unpack(record)
            if not owner:
                free.append(at)
            elif compare_digest(secret, renew):
                self.leases[at] = _LEASE.pack(owner, max(until, expiry), secret, *rest)
                return True
            elif until < now:
                lapsed.append(at)
        record = _LEASE.pack(1, expiry, renew, cancel, node_id)
        if not free and len(self.leases) < MOST_LEASES:
            self.leases.append(record)
        elif free or lapsed:
            self.leases[(free or lapsed)[0]] = record
        else:
            return False
        return True

    def last_renewal(self) -> int:
        """Return when a lease was last granted, or 0 if there is none."""
        leases = map(_LEASE.unpack, self.leases)
        return max(
            (max(until - LEASE_SECONDS, 1) for owner, until, *_ in leases if owner), default=0
        )

    def head(self) -> bytes:
        header = _HEADER.pack(self.magic, self.node_id, self.enabler, self.size, self.tail_at)
        return header + b"".join(self.leases[:_INLINE_LEASES])

    def tail(self) -> bytes:
        extra = self.leases[_INLINE_LEASES:]
        return len(extra).to_bytes(_COUNT_SIZE) + b"".join(extra)
