"""What every server holds of one slot: which shares, of which versions."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial

from blobio.errors import BlobioError, NotFound, Refused
from blobio.slots import hashes, patience, wire
from blobio.slots.calls import Calls
from blobio.slots.caps import VERIFY, Cap, fingerprint_of, key_of
from blobio.slots.errors import BadShare, NotEnoughShares, ShareReplaced, warn
from blobio.slots.keys import authenticate
from blobio.slots.layout import STAMP, Front, Shape, Version, parse_front
from blobio.slots.server import Server

_FIRST_READ = 8 << 10  # a small file comes whole with its header


class Home:
    """A server that answered, and what it had."""

    def __init__(self, server: Server, node_id: bytes, index: str) -> None:
        self.server = server
        self.node_id = node_id
        self.index = index
        self.shares: dict[int, Share] = {}


class Share:
    """It has a `front` if its signature is good, and a `problem` once it is not to be used."""

    def __init__(self, home: Home, reading: wire.Reading, fingerprint: bytes) -> None:
        self.home = home
        self.number = reading.number
        self.size = reading.size
        self.enabler_node_id = reading.node_id
        self.start = reading.pieces[0] if reading.pieces else b""
        self.stamp = self.start[STAMP[0] : sum(STAMP)]
        self.front: Front | None = None
        self.problem: BlobioError | None = None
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
        _, readings = self.home.server.read(self.home.index, [STAMP, *spans], [self.number])
        if not readings or readings[0].pieces[:1] != [self.stamp]:
            raise ShareReplaced("it was replaced while it was being read")
        pieces = readings[0].pieces[1:]
        if [len(piece) for piece in pieces] != [length for _, length in spans]:
            raise BadShare("it is cut short")
        return pieces


def numbers_of(shares: Sequence[Share]) -> set[int]:
    return {share.number for share in shares}


class Survey:
    """Asks all the servers at once. Call `gather` to hear them."""

    def __init__(self, servers: Sequence[Server], cap: Cap) -> None:
        self.cap = cap
        self.servers = servers
        self.answers: dict[Server, Home] = {}
        self.failures: dict[Server, BlobioError] = {}
        self._started = self._last_heard = time.monotonic()
        self._calls: Calls[Server, tuple[bytes, list[wire.Reading]]] = Calls()
        self._silences = {server: server.silence() for server in servers}
        self.index = cap.storage_index
        for server in servers:
            self._calls.start(server, partial(server.read, self.index, [(0, _FIRST_READ)]))

    def gather(self, grace: float, new: Shape | None = None) -> Survey:
        """`new` is given for a slot that is about to be created."""
        calls = self._calls
        while calls.pending and (done := calls.next(0) or calls.next(self._patience(grace, new))):
            self._hear(*done)
        return self

    def gather_the_rest(self) -> bool:
        """Wait for servers that were left behind. Return whether there were any."""
        late = list(self._calls.outcomes())
        for done in late:
            self._hear(*done)
        return bool(late)

    def _hear(
        self, server: Server, outcome: tuple[bytes, list[wire.Reading]] | BlobioError
    ) -> None:
        if isinstance(outcome, BlobioError):
            self.failures[server] = outcome
            return
        self._last_heard = time.monotonic()
        self.answers[server] = home = Home(server, outcome[0], self.index)
        for reading in outcome[1]:
            home.shares[reading.number] = Share(home, reading, fingerprint_of(self.cap))

    def _patience(self, grace: float, new: Shape | None) -> float | None:
        pending, best = self._calls.pending, self.best()
        shape = best.shape if best else new
        if shape is None or (new and len(self.answers) < self.quorum(new)):
            if len(pending) >= len(self.answers):
                return None
            grace = patience.WITH_NOTHING
        elif len(pending) + len(self.failures) >= self.quorum(shape) or best != self.newest():
            grace = max(grace, patience.IN_DOUBT)
        if all(self._silences[server] > grace for server in pending):  # they have had their wait
            grace = 0
        return self._started + max(grace, 3 * (self._last_heard - self._started)) - time.monotonic()

    def quorum(self, shape: Shape) -> int:
        """The servers that it takes to hold k shares, when the shares are spread evenly."""
        return -(-shape.k * min(self.grid_size, shape.n) // shape.n)

    @property
    def grid_size(self) -> int:
        return len(self.servers) - len(self.twins())

    def _by_node_id(self) -> dict[bytes, Home]:
        homes: dict[bytes, Home] = {}
        for server in self.servers:
            if home := self.answers.get(server):
                homes.setdefault(home.node_id, home)
        return homes

    def twins(self) -> dict[Home, Home]:
        """Map each server that repeats a node id to the first with it. Only that is written to."""
        first = self._by_node_id()
        pairs = ((home, first[home.node_id]) for home in self.answers.values())
        return {home: original for home, original in pairs if home is not original}

    def homes(self) -> list[Home]:
        """Return the servers to write to, in this slot's own order."""
        index = key_of(self.cap, VERIFY)
        homes = (home for home in self._by_node_id().values() if home.server not in self.failures)
        return sorted(homes, key=lambda home: hashes.ring_position(index, home.node_id))

    def absent(self) -> dict[str, str]:
        """Map the name of each server that failed, or has not answered, to the reason."""
        return {
            server.name: str(self.failures.get(server, "no answer in time"))
            for server in self.servers
            if server in self.failures or server not in self.answers
        }

    def shares(self) -> list[Share]:
        return [share for home in self.answers.values() for share in home.shares.values()]

    def versions(self) -> dict[Version, list[Share]]:
        """Return each signed version, newest first, with those of its shares that seem good."""
        found: dict[Version, list[Share]] = {}
        for share in self.shares():
            if share.front:
                usable = found.setdefault(share.front.version, [])
                if not share.problem:
                    usable.append(share)
        return dict(sorted(found.items(), key=lambda entry: entry[0], reverse=True))

    def newest(self) -> Version | None:
        return next(iter(self.versions()), None)

    def best(self) -> Version | None:
        """Return the newest version that can be recovered."""
        versions = self.versions().items()
        return next((v for v, shares in versions if len(numbers_of(shares)) >= v.shape.k), None)

    def require_best(self) -> Version:
        if best := self.best():
            return best
        raise self.shortage(self.newest())

    @property
    def is_outdated(self) -> bool:
        return any(isinstance(share.problem, ShareReplaced) for share in self.shares())

    def discard(self, share: Share, error: BlobioError) -> None:
        share.problem = error
        if not isinstance(error, BadShare | ShareReplaced):
            self.failures[share.home.server] = error

    def recall(self, damaged: Sequence[Share]) -> None:
        """Carry over what an earlier survey learned by reading whole blocks."""
        problems = {(old.home.server, old.number, old.stamp): old.problem for old in damaged}
        for share in self.shares():
            place = share.home.server, share.number, share.stamp
            share.problem = share.problem or problems.get(place)

    def damaged(self) -> list[Share]:
        return [share for share in self.shares() if isinstance(share.problem, BadShare)]

    def warn_of_damage(self) -> None:
        for share in self.damaged():
            warn(f"share {share.number} on {share.home.server.name} is bad: {share.problem}")

    def shortage(self, version: Version | None) -> BlobioError:
        """Explain why a version, or any version, cannot be had."""
        if not self.shares() and not self.absent():
            return NotFound(f"{self.index}: no server in the grid has this slot")
        if version:
            count = len(numbers_of(self.versions().get(version, [])))
            lack = f"version {version.sequence} needs {version.shape.k} good shares and has {count}"
        else:
            lack = "found no good share"
        if bad := self.damaged():
            lack += f"; {len(bad)} bad, such as {bad[0].number} on {bad[0].home.server.name}"
        return self.failure(lack, is_total=not self.answers)

    def failure(self, lack: str, is_total: bool) -> BlobioError:
        """If nothing was done, and only because of one kind of refusal, that is the answer."""
        message, errors = f"{self.index}: {lack}{self.absences()}", list(self.failures.values())
        is_unanimous = len(errors) == len(self.absent()) and len(set(map(type, errors))) == 1
        if is_total and is_unanimous and isinstance(errors[0], Refused):
            return type(errors[0])(message)
        return NotEnoughShares(message)

    def absences(self) -> str:
        if not (absent := self.absent()):
            return ""
        name, reason = next(iter(absent.items()))
        example = reason if name in reason else f"{name}: {reason}"
        return f"; {len(absent)} of {len(self.servers)} servers failed ({example})"

    def refuse_to_bury(self, base: Version) -> None:
        """A write made from an old version must not bury a newer one that is only out of reach."""
        absent = len(self.absent())
        for version, shares in self.versions().items():
            most_each = -(-version.shape.n // self.grid_size)
            within_reach = len(numbers_of(shares)) + absent * most_each >= version.shape.k
            if version.sequence > base.sequence and within_reach:
                raise NotEnoughShares(
                    f"{self.index}: version {version.sequence} may be whole on servers that are "
                    f"down; wait for them, or give it up with `repair --force`{self.absences()}"
                )
