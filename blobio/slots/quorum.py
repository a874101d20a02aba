"""Whose votes decide a slot's versions, as far as one survey shows. Free of I/O."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from blobio.slots.layout import Version
from blobio.slots.share import Home, numbers_in
from blobio.slots.trailer import MOST_SEATS, SEAT_SIZE, Proposal, Voters

# Seats for servers that may hold shares, but have never been heard from. Nobody fills one.
_VACANT = [number.to_bytes(SEAT_SIZE) for number in range(256)]


def seats_of(homes: Iterable[Home], vacant: int = 0) -> tuple[bytes, ...]:
    return (*_VACANT[:vacant], *sorted({home.seat for home in homes}))


def proposal_of(homes: Iterable[Home], version: Version | None) -> Proposal | None:
    """Return a version's latest proposal. Tahoe and earlier releases make none."""
    shares = (share for home in homes for share in home.shares.values())
    found = (s.proposal for s in shares if s.proposal and s.signed.version == version)
    return max(found, default=None)


class Electorate:
    """`unheard` counts the grid's other servers."""

    def __init__(self, homes: Collection[Home], unheard: int) -> None:
        self._homes = homes
        self._unheard = unheard
        self._present = {home.seat for home in homes}
        self.holders = [home for home in homes if home.can_promise]
        self.newest = max((version for home in homes for version in home.versions), default=None)
        self.proposal = proposal_of(homes, self.newest)
        self.voters: Voters = (
            self.proposal.voters if self.proposal else (seats_of(self.holders, unheard),)
        )
        self.is_narrowed = False
        if not self.has_quorum and not unheard and self._everyone() <= self._filled(homes):
            self.narrow()  # all are here, and most have lost their shares

    def narrow(self) -> None:
        """Give up the voters that show no share."""
        self.voters, self.is_narrowed = (seats_of(self.holders),), True

    def _everyone(self) -> set[bytes]:
        return set().union(*self.voters)

    def _inherited(self, home: Home) -> set[bytes]:
        """Return the seats of other servers that shares were copied here from."""
        return {seat for trailer in home.trailers for seat in trailer.seats} - self._present

    def _filled(self, homes: Iterable[Home]) -> set[bytes]:
        """A copy votes in place of its original only once that has left the grid."""
        filled = set()
        for home in homes:
            filled.add(home.seat)
            if not self._unheard:
                filled |= self._inherited(home)
        return filled

    def seats_to_note(self, home: Home, voters: Voters) -> tuple[bytes, ...]:
        inherited = self._inherited(home) & set().union(*voters)
        return (home.seat, *sorted(inherited))[:MOST_SEATS]

    def is_voter(self, home: Home) -> bool:
        filled = self._filled([home])
        return any(not filled.isdisjoint(seats) for seats in self.voters)

    def is_quorum(self, homes: Iterable[Home], voters: Voters | None = None) -> bool:
        """Do these fill most of the seats of each list?"""
        filled = self._filled(homes)
        return all(2 * len(filled.intersection(each)) > len(each) for each in voters or self.voters)

    @property
    def has_quorum(self) -> bool:
        return self.is_quorum(self.holders)

    @property
    def majority(self) -> int:
        return max(map(len, self.voters)) // 2 + 1

    def tally(self, homes: Iterable[Home]) -> str:
        filled = self._filled(homes)
        seats = min(self.voters, key=lambda each: len(filled.intersection(each)) - len(each) / 2)
        return f"{len(filled.intersection(seats))} of the slot's {len(seats)} voting servers"

    def can_recover(self, version: Version, held: Mapping[Home, set[int]]) -> bool:
        """Do the voters alone have enough of its shares?"""
        voting = {home: numbers for home, numbers in held.items() if self.is_voter(home)}
        return len(numbers_in(voting)) >= version.shape.k

    def is_chosen(self, version: Version, held: Mapping[Home, set[int]]) -> bool:
        """Given who has its shares: must every later version come from this one?"""
        holders = (home for home in held if held[home])
        return self.is_quorum(holders) and self.can_recover(version, held)

    def rules_out_newer(self, base: Version, promised: Collection[Home]) -> bool:
        """Given who has promised: is it sure that no version after the best has been chosen?"""
        behind = self._filled(home for home in promised if max(home.versions) <= base)
        if any(2 * len(behind.intersection(seats)) >= len(seats) for seats in self.voters):
            return True
        # With every share in sight, a version that cannot be recovered was never chosen.
        is_all_heard = not self._unheard and self._everyone() <= self._filled(self._homes)
        return is_all_heard and set(self.holders) <= set(promised)

    def successors(self, hosts: Collection[Home], working: Collection[Home], n: int) -> Voters:
        """Return who should vote: those that are to keep shares, and those that are only down."""
        gone = self._filled(working) | {home.seat for home in self._homes if home.is_draining}
        missing = sorted(self._everyone() - gone - set(_VACANT))
        failed = [seat for seat in missing if seat in self._present]
        unheard = [seat for seat in missing if seat not in self._present][: self._unheard]
        return (tuple(sorted([*seats_of(hosts), *failed, *unheard][:n])),)
