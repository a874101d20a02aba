"""Placing one version's shares on the servers, and then moving the vote to where they lie."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping

from blobio.slots import placement, wire
from blobio.slots.draft import Draft
from blobio.slots.errors import warn
from blobio.slots.keys import Signer
from blobio.slots.layout import Version
from blobio.slots.quorum import Electorate, seats_of
from blobio.slots.share import Holdings, Home, holdings, numbers_in
from blobio.slots.streams import CallStream
from blobio.slots.survey import Survey
from blobio.slots.trailer import Proposal, Voters
from blobio.slots.turn import Change, Mark, Turn


def holdings_of(survey: Survey, version: Version | None) -> Holdings:
    """Return each writable server's sound shares of a version."""
    shares = survey.versions().get(version, []) if version else []
    found = holdings(share for share in shares if not share.flaw)
    return {home: found.get(home, set()) for home in survey.homes()}


def dealt_to(held: Holdings, n: int) -> Holdings:
    """Return where the shares belong."""
    return placement.assign({home: held[home] for home in held if not home.is_draining}, n)


def missing_from(held: Holdings, n: int) -> Holdings:
    """Return what to write, so that shares are spread evenly and none is left stale."""
    occupied = {home: held[home] | {each for each in home.shares if each < n} for home in held}
    dealt = dealt_to(occupied, n)
    wanted = {home: (dealt.get(home, set()) | occupied[home]) - held[home] for home in held}
    return {home: numbers for home, numbers in wanted.items() if numbers}


def voters_for(electorate: Electorate, held: Holdings, n: int) -> Voters:
    hosts = [home for home, numbers in dealt_to(held, n).items() if numbers]
    return electorate.successors(hosts, held, n)


class Publication:
    """One turn's attempt to have a draft chosen. The proposal is signed once the draft is."""

    def __init__(self, turn: Turn, signer: Signer, draft: Draft, proposal: Proposal) -> None:
        self._turn = turn
        self._signer = signer
        self._draft = draft
        self._proposal = proposal
        self._is_new = not draft.signed
        self._held = holdings_of(turn.survey, draft.version if draft.signed else None)

    def _working(self) -> Holdings:
        return {home: self._held[home] for home in self._turn.working()}

    def missing(self) -> Holdings:
        return missing_from(self._working(), self._draft.shape.n)

    def _holders(self, more: Collection[Home] = ()) -> set[Home]:
        return {home for home, numbers in self._held.items() if numbers} | set(more)

    def anchor(self) -> bool:
        """Give one voter k shares in one call, so that the draft is whole before more is lost."""
        turn, shape = self._turn, self._draft.shape
        candidates = [home for home in turn.working() if home in turn.promised]
        for home in sorted(
            candidates, key=lambda h: (not turn.electorate.is_voter(h), h.is_draining)
        ):
            if turn.is_contested and self._has_lost():
                break
            numbers = self.missing().get(home, set())
            numbers |= set(sorted(set(range(shape.n)) - numbers)[: max(shape.k - len(numbers), 0)])
            can_spare = turn.is_enough(set(turn.working()) - {home})
            self.deliver({home: numbers}, (lambda _: True) if can_spare else bool)
            if self._held[home]:
                return True
        return False

    def _has_lost(self) -> bool:
        return not self._turn.is_enough(self._holders(self._turn.working()))

    def spread(self, is_unopposed: bool = False) -> None:
        """Write whole shares wherever they are needed. A failed server's go to another."""
        while (missing := self.missing()) and (is_unopposed or not self._has_lost()):
            self.deliver(missing)

    def deliver(
        self,
        plan: Mapping[Home, set[int]],
        is_enough: Callable[[Collection[Home]], bool] | None = None,
    ) -> None:
        turn, draft = self._turn, self._draft

        def suffices(accepted: Collection[Home]) -> bool:
            holders = self._holders(accepted)
            count = len(numbers_in(self._held).union(*(plan[home] for home in accepted)))
            return turn.is_enough(holders) and len(holders) >= turn.happy and count >= draft.shape.k

        def ending(home: Home) -> Change:
            mark = Mark(draft.version.stamp, b"", draft.offsets.end, self._signed())
            return turn.with_trailers(home, dict.fromkeys(plan[home], mark))

        with turn.open(plan) as streams:
            routes: dict[int, list[CallStream]] = {}
            for stream in streams.all:
                secrets = turn.policy.lease(turn.survey.cap, stream.home.node_id)
                streams.send(stream, [wire.step("lease", *secrets)])
                for number in stream.numbers:
                    routes.setdefault(number, []).append(stream)
            for number, parts in draft.steps(routes):
                for stream in routes[number]:
                    streams.send(stream, parts)
                if routes[number][0].is_over and not streams.live():
                    break
            for home in turn.conclude(streams, ending, is_enough or suffices):
                self._held[home] |= plan[home]

    def _signed(self) -> Proposal:
        if not self._proposal.signature:
            self._proposal = self._signer.endorse(self._proposal, self._draft.version)
        return self._proposal

    @property
    def is_chosen(self) -> bool:
        draft = self._draft
        return bool(draft.signed) and self._turn.electorate.is_chosen(draft.version, self._held)

    @property
    def servers(self) -> int:
        return placement.spread(self._held)

    @property
    def is_happy(self) -> bool:
        has_enough = len(numbers_in(self._held)) >= self._draft.shape.k
        return has_enough and self.servers >= self._turn.happy

    def extent(self) -> str:
        count, servers = len(numbers_in(self._held)), self.servers
        plural = "s" * (servers != 1)
        return f"{count} of {self._draft.shape.n} shares, on {servers} distinct server{plural}"

    def tally(self) -> str:
        return self._turn.electorate.tally(self._holders())

    def warn_if_thin(self) -> None:
        turn, n, name = self._turn, self._draft.shape.n, f"version {self._draft.sequence}"
        absences = turn.survey.absences()
        if not self.is_chosen:
            warn(f"{name} may be lost: it has {self.extent()}, and {self.tally()}{absences}")
        elif len(numbers_in(self._held)) < n or self.servers < (turn.happy or n):
            warn(f"{name} is thinly spread: {self.extent()}{absences}")

    def tidy(self) -> None:
        """Once each share of a chosen version is in its place, delete the other copies."""
        turn, n, working = self._turn, self._draft.shape.n, self._working()
        dealt = dealt_to(working, n)
        if not dealt or any(not dealt[home] <= working[home] for home in dealt):
            return
        if not self._move_vote(voters_for(turn.electorate, working, n)):
            return
        if any(dealt[home] for home in dealt.keys() - turn.working()):
            return
        changes = {}
        for home in turn.working():
            if surplus := turn.marks[home].keys() - dealt.get(home, ()):
                steps = b"".join(wire.step("truncate", number, 0) for number in surplus)
                changes[home] = Change(steps, dict.fromkeys(surplus))
        turn.call(changes, lambda _: True)

    def _move_vote(self, target: Voters) -> bool:
        """The old list and the new must both agree before the new one decides alone."""
        turn, current = self._turn, self._proposal.voters
        if current == target:
            return True
        if not turn.electorate.is_quorum(self._holders(), target):
            return False
        if not (self._is_new or turn.promised):
            self.take_the_floor()
        steps = [target] if current[-1:] == target else [(current[-1], *target), target]
        return all(map(self._amend, steps))

    def _amend(self, voters: Voters) -> bool:
        step = self._proposal.step + 1
        self._proposal = self._proposal._replace(step=step, voters=voters, signature=b"")
        return self._turn.amend(self._draft.version, self._signed())

    def take_the_floor(self) -> None:
        """Propose again, in the next round, a version that is another turn's."""
        turn = self._turn
        turn.ballot = turn.ballot._replace(round=turn.ballot.round + 1)
        turn.promise()
        self._proposal = self._proposal._replace(round=turn.ballot.round, step=0)
        if not self._amend(self._proposal.voters) and not turn.waives_quorum:
            raise turn.failure("too few servers accepted the slot's list of voters")

    def appoint_holders(self) -> None:
        """Give the vote on a new slot to those that took it, if the intended can never vote."""
        electorate, voters = self._turn.electorate, (seats_of(self._holders()),)
        if not electorate.is_quorum(self._turn.touched) and self._amend(voters):
            electorate.voters = voters
