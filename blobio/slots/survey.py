"""What every server holds of one slot: which shares, of which versions."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial

from blobio.errors import BlobioError, NotFound, Refused
from blobio.slots import hashes, patience
from blobio.slots.calls import Calls
from blobio.slots.caps import VERIFY, WRITE, Cap, fingerprint_of, key_of
from blobio.slots.errors import BadShare, NotEnoughShares, ShareReplaced, warn
from blobio.slots.layout import Shape, Version
from blobio.slots.quorum import Electorate, proposal_of
from blobio.slots.server import Listing, Server
from blobio.slots.share import Home, Share, holdings, list_shares, numbers_of, versions_of
from blobio.slots.trailer import Ballot


class Survey:
    """Asks all the servers at once. Call `gather` to hear them."""

    def __init__(self, servers: Sequence[Server], cap: Cap) -> None:
        self.cap = cap
        self.servers = servers
        self.answers: dict[Server, Home] = {}
        self.failures: dict[Server, BlobioError] = {}
        self._started = self._last_heard = time.monotonic()
        self._calls: Calls[Server, Listing] = Calls()
        self._silences = {server: server.silence() for server in servers}
        self.index = cap.storage_index
        for server in servers:
            self._calls.start(server, partial(list_shares, server, self.index))

    def gather(self, grace: float, new: Shape | None = None, needs_quorum: bool = False) -> Survey:
        """`new` is given for a slot that is about to be created."""
        calls = self._calls
        while calls.pending and (
            done := calls.next(0) or calls.next(self._patience(grace, new, needs_quorum))
        ):
            self._hear(*done)
        return self

    def gather_the_rest(self) -> bool:
        """Wait for servers that were left behind. Return whether there were any."""
        late = list(self._calls.outcomes())
        for done in late:
            self._hear(*done)
        return bool(late)

    def _hear(self, server: Server, outcome: Listing | BlobioError) -> None:
        if isinstance(outcome, BlobioError):
            self.failures[server] = outcome
            return
        self._last_heard = time.monotonic()
        self.answers[server] = Home(server, self.index, outcome, fingerprint_of(self.cap))

    def _patience(self, grace: float, new: Shape | None, needs_quorum: bool) -> float | None:
        pending, best = self._calls.pending, self.best()
        if new:
            has_nothing = 2 * len(self.answers) <= min(self.grid_size, new.n)
        else:
            has_nothing = best is None or (needs_quorum and not self.electorate().has_quorum)
        if has_nothing:
            if len(pending) >= len(self.answers):
                return None
            grace = patience.WITH_NOTHING
        elif best and (self._could_hide(best) or best != self.chosen()):
            grace = max(grace, patience.IN_DOUBT)
        if all(self._silences[server] > grace for server in pending):  # they have had their wait
            grace = 0
        return self._started + max(grace, 3 * (self._last_heard - self._started)) - time.monotonic()

    def _could_hide(self, version: Version) -> bool:
        """Are enough servers absent to hold k shares, of a write that had no quorum?"""
        k, n = version.shape.k, version.shape.n
        return len(self.servers) - len(self.answers) >= -(-k * min(self.grid_size, n) // n)

    @property
    def is_all_heard(self) -> bool:
        return len(self.answers) == len(self.servers)

    def electorate(self) -> Electorate:
        return Electorate(list(self.answers.values()), len(self.servers) - len(self.answers))

    def chosen(self) -> Version | None:
        """Return the newest version, if it is sure to last and no later one was acknowledged."""
        version, shares = next(iter(self.versions().items()), (None, []))
        is_chosen = version and self.electorate().is_chosen(version, holdings(shares))
        return version if is_chosen else None

    def doubt(self, version: Version) -> str:
        """Say why a version that was read may not be the slot's latest, if it may not."""
        electorate, name = self.electorate(), f"version {version.sequence}"
        if (newest := electorate.newest or version) > version:
            return f"read {name}; version {newest.sequence} lacks good shares"
        held = holdings(s for s in self.shares() if s.front and s.front.version == version)
        if not electorate.is_chosen(version, held):
            risk = "may not last" if electorate.has_quorum else "may not be the newest"
            return f"{name} {risk}: it is on {electorate.tally(held)}{self.absences()}"
        if not electorate.proposal and self._could_hide(version):
            return f"{name} may not be the newest{self.absences()}"
        return ""

    def could_restore_unvoted(self, base: Version) -> bool:
        """Could the absent servers make whole a newer version, by a writer that took no vote?"""
        absent = len(self.absent())
        for version, shares in self.versions().items():
            most_each = -(-version.shape.n // self.grid_size)
            if (
                version.sequence > base.sequence
                and len(numbers_of(shares)) + absent * most_each >= version.shape.k
                and not proposal_of(self.answers.values(), version)
            ):
                return True
        return False

    def highest_ballot(self) -> Ballot:
        """Return the latest turn that any server shows. It takes the read-write cap."""
        write_key = key_of(self.cap, WRITE)
        sealed = {(t.promise, t.seal) for home in self.answers.values() for t in home.trailers}
        ballots = [ballot for ballot, seal in sealed if seal == ballot.seal(write_key)]
        for share in self.shares():
            if share.front:
                round = share.proposal.round if share.proposal else 0
                ballots.append(Ballot(share.front.version.sequence, round))
        return max(ballots, default=Ballot(0))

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
        return versions_of(self.shares())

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
        return [
            share for share in self.shares() if isinstance(share.problem or share.flaw, BadShare)
        ]

    def warn_of_damage(self) -> None:
        for share in self.damaged():
            fault = share.problem or share.flaw
            warn(f"share {share.number} on {share.home.server.name} is bad: {fault}")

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
