"""What writers keep after a share's end, where other readers do not look. Free of I/O.

docs/slot-consistency.md gives the bytes, and says how they are used.
"""

from __future__ import annotations

import hmac
import struct
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from blobio.slots.errors import BadShare
from blobio.slots.layout import Version

SEAT_SIZE = CHECKSUM_SIZE = 8
MOST_SEATS = 16
LONGEST = 5 << 10  # with two full lists of voters
REMEMBERED = 512  # sequence numbers of ancestry

Voters = tuple[tuple[bytes, ...], ...]  # one list of seats, or two while the list is being changed

_MAGIC = b"bsq1"
_PROMISE = struct.Struct(">QI16s")
_PROPOSAL = struct.Struct(f">IBH{REMEMBERED // 8}sB")
_SIGNATURE_SIZE = 256


class Ballot(NamedTuple):
    """A writer's turn. The rounds after 0 change only the voters of a version that exists."""

    sequence: int
    round: int = 0

    def seal(self, write_key: bytes) -> bytes:
        """Only a writer can make one, so no server can use up a slot's sequence numbers."""
        return hmac.digest(write_key, b"blobio_slot_promise_v1 %d %d" % self, "sha256")[:16]


class Ancestry(NamedTuple):
    """Bit i says whether a version came from the one numbered i + 1 before it, for i < known."""

    known: int = 0
    bits: int = 0

    def has(self, distance: int) -> bool | None:
        return bool(self.bits >> (distance - 1) & 1) if distance <= self.known else None

    @classmethod
    def following(cls, parent: Ancestry | None, distance: int) -> Ancestry:
        """A parent with no ancestry was written without a ballot: its number may not be its own."""
        if parent is None or distance > REMEMBERED:
            return cls(min(distance - 1, REMEMBERED))
        bits = (parent.bits << 1 | 1) << (distance - 1)
        return cls(min(parent.known + distance, REMEMBERED), bits % (1 << REMEMBERED))


class Proposal(NamedTuple):
    """What goes with a version. Those of one version sort from earliest to latest."""

    round: int
    step: int
    ancestry: Ancestry
    voters: Voters
    signature: bytes = b""

    def body(self) -> bytes:
        known, bits = self.ancestry
        flags = bits.to_bytes(REMEMBERED // 8)
        head = _PROPOSAL.pack(self.round, self.step, known, flags, len(self.voters))
        return head + b"".join(map(_pack_seats, self.voters))

    def signed_bytes(self, version: Version) -> bytes:
        return b"blobio_slot_proposal_v1" + version.signed_bytes() + self.body()


class Trailer(NamedTuple):
    promise: Ballot
    seal: bytes
    seats: tuple[bytes, ...]  # those of the server that it was written to
    proposal: Proposal | None

    def pack(self) -> bytes:
        body = _PROMISE.pack(*self.promise, self.seal) + _pack_seats(self.seats)
        if self.proposal:
            body += self.proposal.body() + self.proposal.signature
        return _MAGIC + body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return sha256(body).digest()[:CHECKSUM_SIZE]


def _pack_seats(seats: tuple[bytes, ...]) -> bytes:
    return len(seats).to_bytes(2) + b"".join(seats)


def _parse_seats(data: bytes) -> tuple[tuple[bytes, ...], bytes]:
    end = 2 + SEAT_SIZE * int.from_bytes(data[:2])
    if end > len(data):
        raise BadShare("its trailer is malformed")
    return tuple(data[at : at + SEAT_SIZE] for at in range(2, end, SEAT_SIZE)), data[end:]


def parse_trailer(data: bytes) -> Trailer | None:
    """Parse what follows a share's end. Tahoe leaves parts of older versions there."""
    body = data[len(_MAGIC) : -CHECKSUM_SIZE]
    is_marked, is_whole = data.startswith(_MAGIC), data[-CHECKSUM_SIZE:] == _checksum(body)
    if not is_marked and not is_whole:
        return None
    if not is_marked or not is_whole or len(body) < _PROMISE.size:
        raise BadShare("its trailer is damaged")
    sequence, round, seal = _PROMISE.unpack_from(body)
    seats, rest = _parse_seats(body[_PROMISE.size :])
    return Trailer(Ballot(sequence, round), seal, seats, _parse_proposal(rest) if rest else None)


@lru_cache(maxsize=64)  # every share of a version has the same one
def _parse_proposal(data: bytes) -> Proposal:
    if len(data) < _PROPOSAL.size:
        raise BadShare("its trailer is malformed")
    round, step, known, flags, count = _PROPOSAL.unpack_from(data)
    voters, rest = [], data[_PROPOSAL.size :]
    for _ in range(count):
        seats, rest = _parse_seats(rest)
        voters.append(seats)
    if count not in (1, 2) or len(rest) != _SIGNATURE_SIZE:
        raise BadShare("its trailer is malformed")
    return Proposal(round, step, Ancestry(known, int.from_bytes(flags)), tuple(voters), rest)
