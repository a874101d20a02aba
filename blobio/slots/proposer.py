"""From promises to a chosen version, within one turn. docs/slot-consistency.md is the argument."""

from __future__ import annotations

import contextlib
from collections.abc import Collection

from blobio.errors import BlobioError, describe
from blobio.slots import editing
from blobio.slots.draft import DifferentRoot, Draft, Patch
from blobio.slots.errors import NotEnoughShares, OutcomeUnknown, warn
from blobio.slots.keys import Signer
from blobio.slots.layout import Shape, Version
from blobio.slots.publish import Publication, dealt_to, holdings_of
from blobio.slots.quorum import proposal_of, seats_of
from blobio.slots.reader import Reader
from blobio.slots.segment_buffer import SegmentBuffer
from blobio.slots.share import Holdings, Home, numbers_in
from blobio.slots.trailer import Ancestry, Ballot, Proposal
from blobio.slots.turn import Turn


class Unsettled(Exception):
    """A version may be on some servers, and is not known to have been chosen."""

    def __init__(self, version: Version, cause: BlobioError) -> None:
        self.version = version
        self.cause = cause  # what to report if it proves to have had no effect


class Proposer:
    def __init__(self, turn: Turn, signer: Signer) -> None:
        self._turn = turn
        self._survey = turn.survey
        self._signer = signer
        self._parent: Version | None = None  # what the new version follows, if that is known

    def create(self, shape: Shape, segments: SegmentBuffer) -> Version:
        """Nobody else has the key yet, so this needs no promises."""
        turn, survey = self._turn, self._survey
        needed = turn.happy or min(survey.grid_size, shape.n) // 2 + 1
        hosts = [h for h, dealt in dealt_to(holdings_of(survey, None), shape.n).items() if dealt]
        if len(hosts) < needed:
            raise turn.failure(f"a write takes {needed} servers, and {len(hosts)} can be used")
        turn.electorate.voters = (seats_of(hosts),)
        draft = Draft(self._signer, 1, shape, segments)
        publication = self._publication(draft)
        publication.spread(is_unopposed=True)
        if publication.servers >= needed and not publication.is_chosen:
            publication.appoint_holders()
        if publication.servers < needed or not publication.is_chosen:
            lack = f"the write placed {publication.extent()}; it takes {needed} servers"
            raise survey.failure(lack, is_total=not turn.touched)
        publication.warn_if_thin()
        publication.tidy()
        return draft.version

    def begin(self, base: Version | None, after: int = 0) -> None:
        """Get promises for the next version. One made from `base` must not bury a chosen one."""
        turn, survey = self._turn, self._survey
        turn.ballot = Ballot(max(survey.highest_ballot().sequence, after) + 1)
        turn.require(able := turn.able_to_promise())
        self._require_latest(base, able)
        turn.promise()
        self._require_latest(base, turn.promised)
        if (best := base or survey.best()) and self._is_latest(best, turn.promised):
            self._parent = best
        if base and (newest := survey.newest()) and newest.sequence > base.sequence:
            warn(f"version {newest.sequence} lacks good shares, and is given up")

    def _is_latest(self, base: Version, promised: Collection[Home]) -> bool:
        if self._survey.could_restore_unvoted(base):
            return False
        if self._turn.electorate.rules_out_newer(base, promised):
            return True
        return self._turn.waives_quorum and base == self._survey.newest()

    def _require_latest(self, base: Version | None, promised: Collection[Home]) -> None:
        if base and not self._is_latest(base, promised):
            if self._turn.is_contested:
                raise self._turn.collision()
            raise NotEnoughShares(
                f"{self._survey.index}: a version after {base.sequence} may be whole on servers "
                "that are down; wait for them, or give it up with `repair --force`"
                + self._survey.absences()
            )

    def _publication(self, draft: Draft) -> Publication:
        ancestry = Ancestry()
        if parent := self._parent:
            earlier = proposal_of(self._survey.answers.values(), parent)
            distance = draft.sequence - parent.sequence
            ancestry = Ancestry.following(earlier.ancestry if earlier else None, distance)
        proposal = Proposal(0, 0, ancestry, self._turn.electorate.voters)
        return Publication(self._turn, self._signer, draft, proposal)

    def _where_promised(self, held: Holdings) -> Holdings:
        promised = self._turn.promised
        return {home: numbers for home, numbers in held.items() if home in promised}

    def write_whole(self, shape: Shape, segments: SegmentBuffer) -> Version:
        draft = Draft(
            self._signer, self._turn.ballot.sequence, shape.resized(segments.size), segments
        )
        publication = self._publication(draft)
        try:
            if self._has_shares_to_spare(shape) or publication.anchor():
                publication.spread()
        except OSError as error:  # in reading the segments back
            if not self._turn.touched:
                raise
            raise Unsettled(draft.version, BlobioError(describe(error))) from None
        self._judge(publication, draft)
        if publication.is_chosen:
            publication.tidy()
        return draft.version

    def _has_shares_to_spare(self, shape: Shape) -> bool:
        """With 2k - 1 shares, either the old version or the new has k, however the calls end."""
        if (parent := self._parent) is None:
            return False
        held = self._where_promised(holdings_of(self._survey, parent))
        return len(numbers_in(held)) >= parent.shape.k + shape.k - 1

    def edit(self, reader: Reader, first: int, edited: SegmentBuffer) -> Version:
        """Put these segments in place of the old version's, from `first` on."""
        old = reader.version
        plan, known = editing.plan_patch(reader, range(first, first + edited.count))
        if self._survey.is_outdated:
            raise reader.shortage()
        self.begin(old)
        if editing.can_patch(self._turn, old, plan := self._where_promised(plan)):
            patch = Patch(self._signer, self._turn.ballot.sequence, old.shape, first, edited, known)
            publication = self._publication(patch)
            publication.deliver(plan)
            self._judge(publication, patch)
            return patch.version
        with SegmentBuffer() as whole:
            editing.spool_whole(reader, first, edited, whole)
            return self.write_whole(old.shape, whole)

    def _judge(self, publication: Publication, draft: Draft) -> None:
        turn = self._turn
        if not (publication.is_chosen or (turn.waives_quorum and publication.is_happy)):
            failure = turn.failure(f"a write takes a majority, and reached {publication.tally()}")
            raise Unsettled(draft.version, failure) if turn.touched else failure
        if not publication.is_happy:
            raise OutcomeUnknown(
                f"{self._survey.index}: the write took effect, but has {publication.extent()}, "
                f"not the {turn.happy} that were asked for{self._survey.absences()}"
            )
        publication.warn_if_thin()

    def restore(self, at_least: int = 0, force: bool = False) -> None:
        """Have the best version's contents chosen, under its own number if that will do."""
        turn, survey = self._turn, self._survey
        best = survey.require_best()
        with SegmentBuffer() as segments:
            segments.extend(Reader(survey, best).segments(0, best.shape.segments))
            if force and not turn.electorate.has_quorum:
                turn.electorate.narrow()
            elif at_least <= best.sequence == turn.ballot.sequence and best == survey.newest():
                same = Draft(self._signer, best.sequence, best.shape, segments)
                same.signed = best, survey.versions()[best][0].signed.signature
                with contextlib.suppress(DifferentRoot):  # it was edited while a share was missing
                    if self._complete(same):
                        return
            self.begin(None if force else best, at_least)
            self.write_whole(best.shape, segments)

    def _complete(self, draft: Draft) -> bool:
        """Write the shares that the newest version lacks. Return False if that is not enough."""
        turn, electorate = self._turn, self._turn.electorate
        # If its voters have left the grid, the shares are made safe, though no vote can be held.
        is_orphaned = not electorate.has_quorum and self._survey.is_all_heard
        if not is_orphaned:
            turn.require(turn.able_to_promise())
        if electorate.proposal:
            publication = Publication(turn, self._signer, draft, electorate.proposal)
        else:
            publication = self._publication(draft)
            publication.take_the_floor()
        publication.spread(is_unopposed=is_orphaned)
        if not (publication.is_chosen or is_orphaned or turn.waives_quorum):
            return False
        publication.warn_if_thin()
        if publication.is_chosen:
            publication.tidy()
        return True
