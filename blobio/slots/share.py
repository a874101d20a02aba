"""A server that answered a survey, and each share that it showed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from blobio.errors import BlobioError
from blobio.slots import trailer, wire
from blobio.slots.errors import BadShare, ShareReplaced
from blobio.slots.keys import authenticate, authenticate_proposal
from blobio.slots.layout import STAMP, Front, Version, parse_front
from blobio.slots.server import Listing, Server

_FIRST_READ = 8 << 10  # a small file comes whole with its header
_USUAL_TRAILER = 1 << 10


def list_shares(server: Server, index: str) -> Listing:
    """Read the start and the trailer of each share, all at one moment."""
    listing = server.read(index, [(0, _FIRST_READ), (-_USUAL_TRAILER, _USUAL_TRAILER)])
    if any(map(_has_long_trailer, listing.readings)):
        return server.read(index, [(0, _FIRST_READ), (-trailer.LONGEST, trailer.LONGEST)])
    return listing


def _has_long_trailer(reading: wire.Reading) -> bool:
    try:
        front = parse_front(b"".join(reading.pieces[:1]), reading.size)
    except BadShare:
        return False
    return _USUAL_TRAILER < reading.size - front.offsets.end <= trailer.LONGEST


class Home:
    def __init__(self, server: Server, index: str, listing: Listing, fingerprint: bytes) -> None:
        self.server = server
        self.index = index
        self.node_id = listing.node_id
        self.seat = listing.node_id[: trailer.SEAT_SIZE]
        self.is_draining = listing.is_draining
        self.shares = {each.number: Share(self, each, fingerprint) for each in listing.readings}
        self.trailers = [share.trailer for share in self.shares.values() if share.trailer]
        self.versions = {share.front.version for share in self.shares.values() if share.front}

    @property
    def can_promise(self) -> bool:
        return any(share.end for share in self.shares.values())


Holdings = dict[Home, set[int]]


def numbers_in(held: Mapping[Home, set[int]]) -> set[int]:
    return set().union(*held.values())


class Share:
    """It has a `front` if its signature is good, and a `problem` once it is not to be used.

    One with a `flaw` can be read, but should be replaced.
    """

    def __init__(self, home: Home, reading: wire.Reading, fingerprint: bytes) -> None:
        self.home = home
        self.number = reading.number
        self.size = reading.size
        self.enabler_node_id = reading.node_id
        self.start, tail = reading.pieces or (b"", b"")
        self.stamp = self.start[STAMP[0] : sum(STAMP)]
        self.last_bytes = tail[-trailer.CHECKSUM_SIZE :]
        self.front: Front | None = None
        self.end = 0  # where a trailer goes, if it can have one
        self.trailer: trailer.Trailer | None = None
        self.problem: BlobioError | None = None
        self.flaw: BadShare | None = None
        try:
            if not reading.node_id:
                raise BadShare("its container is damaged")
            front = parse_front(self.start, self.size)
            authenticate(front, fingerprint)
            self.front = front
            if self.number >= front.version.shape.n:
                raise BadShare(f"its version has only {front.version.shape.n} shares")
        except BadShare as error:
            self.problem = error
            return
        if front.is_regular:
            self.end = front.offsets.end
            self._read_trailer(front, tail)

    def _read_trailer(self, front: Front, tail: bytes) -> None:
        length = self.size - self.end
        try:
            if 0 < length <= len(tail) and (found := trailer.parse_trailer(tail[-length:])):
                if found.proposal:
                    authenticate_proposal(front, found.proposal)
                self.trailer = found
        except BadShare as error:
            self.flaw = error

    @property
    def proposal(self) -> trailer.Proposal | None:
        return self.trailer.proposal if self.trailer else None

    @property
    def signed(self) -> Front:
        assert self.front
        return self.front

    @property
    def is_at_hand(self) -> bool:
        return self.size <= len(self.start)

    def fetch(self, spans: Sequence[wire.Span]) -> list[bytes]:
        """Return these spans in full, from the version that was surveyed. They are unverified."""
        if all(offset + length <= len(self.start) for offset, length in spans):
            return [self.start[offset : offset + length] for offset, length in spans]
        most = wire.MAX_READ - STAMP[1]
        if sum(length for _, length in spans) > most:
            return [
                b"".join(
                    self.fetch([(at, min(most, offset + length - at))])[0]
                    for at in range(offset, offset + length, most)
                )
                for offset, length in spans
            ]
        readings = self.home.server.read(self.home.index, [STAMP, *spans], [self.number]).readings
        if not readings or readings[0].pieces[:1] != [self.stamp]:
            raise ShareReplaced("it was replaced while it was being read")
        pieces = readings[0].pieces[1:]
        if [len(piece) for piece in pieces] != [length for _, length in spans]:
            raise BadShare("it is cut short")
        return pieces


def numbers_of(shares: Iterable[Share]) -> set[int]:
    return {share.number for share in shares}


def versions_of(shares: Iterable[Share]) -> dict[Version, list[Share]]:
    """Return each signed version, newest first, with those of its shares that seem good."""
    found: dict[Version, list[Share]] = {}
    for share in shares:
        if share.front:
            usable = found.setdefault(share.front.version, [])
            if not share.problem:
                usable.append(share)
    return dict(sorted(found.items(), key=lambda entry: entry[0], reverse=True))


def holdings(shares: Iterable[Share]) -> Holdings:
    held: Holdings = {}
    for share in shares:
        held.setdefault(share.home, set()).add(share.number)
    return held
