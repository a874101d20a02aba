"""The ways that a slot gets a new version, and how a writer that was cut off learns its fate."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from blobio.errors import BlobioError, SourceChanged
from blobio.slots import editing, patience
from blobio.slots.calls import back_off
from blobio.slots.caps import WRITE, Cap, key_of
from blobio.slots.checking import needs_repair
from blobio.slots.errors import OutcomeUnknown, UncoordinatedWrite
from blobio.slots.keys import Signer, fetch_private_key
from blobio.slots.layout import Shape, Version
from blobio.slots.policy import Policy
from blobio.slots.proposer import Proposer, Unsettled
from blobio.slots.quorum import proposal_of
from blobio.slots.reader import Reader
from blobio.slots.segment_buffer import Chunk, SegmentBuffer
from blobio.slots.server import Server
from blobio.slots.settling import survey_to_write
from blobio.slots.survey import Survey
from blobio.slots.trailer import Ballot
from blobio.slots.turn import Turn

# Tries at learning a write's outcome: while rivals are in the way, and while servers fail.
_MOST_COLLISIONS, _MOST_FAILURES = 20, 3


class Writer:
    """Keeps the slot's private key once it has it: checking one takes longer than a small write."""

    def __init__(self, servers: Sequence[Server], cap: Cap, policy: Policy) -> None:
        self._servers = servers
        self._cap = cap
        self._policy = policy
        self._signer: Signer | None = None
        self._write_key = key_of(cap, WRITE)
        self._given_up = Ballot(0)  # this writer's own, which it need not wait for

    def survey(self, grace: float | None = None) -> Survey:
        return survey_to_write(self._servers, self._cap, grace or patience.WRITE, self._given_up)

    def _signer_from(self, survey: Survey) -> Signer:
        if self._signer is None:
            signed = [share for share in survey.shares() if share.front]
            for share in sorted(signed, key=lambda share: not share.is_at_hand):
                try:
                    private_key = fetch_private_key(share.signed, share.fetch, self._write_key)
                    self._signer = Signer.load(private_key, share.signed.public_key)
                    break
                except BlobioError as error:
                    survey.discard(share, error)
            else:
                if survey.is_outdated:
                    raise UncoordinatedWrite(f"{survey.index}: uncoordinated write; try again")
                raise survey.failure("no share has the slot's private key intact", is_total=False)
        return self._signer

    @contextlib.contextmanager
    def _proposer(self, survey: Survey, shape: Shape) -> Iterator[Proposer]:
        signer = self._signer_from(survey)
        turn = Turn(survey, self._policy, shape, survey.highest_ballot())
        try:
            yield Proposer(turn, signer)
        except SourceChanged:
            if not survey.is_outdated:  # it is the user's file that changed
                raise
            raise turn.collision() from None
        finally:
            if turn.promised:
                self._given_up = turn.ballot

    def create(self, signer: Signer, shape: Shape, segments: SegmentBuffer) -> Version:
        self._signer, shape = signer, shape.resized(segments.size)
        survey = Survey(self._servers, self._cap).gather(patience.WRITE, new=shape)
        turn = Turn(survey, self._policy, shape, Ballot(1))
        return Proposer(turn, signer).create(shape, segments)

    def replace(
        self, survey: Survey, shape: Shape, segments: SegmentBuffer, base: Version | None
    ) -> Version:
        """Make the segments the whole of the next version: the next after `base`, if given."""
        try:
            with self._proposer(survey, shape) as proposer:
                proposer.begin(base)
                return proposer.write_whole(shape, segments)
        except Unsettled as unsettled:
            return self._learn_outcome(unsettled)

    def edit(self, survey: Survey, offset: int, data: Iterable[Chunk]) -> Version:
        """Write at least one byte, at an offset within the best version or at its end."""
        reader = Reader(survey, survey.require_best())
        try:
            with self._proposer(survey, reader.version.shape) as proposer, SegmentBuffer() as new:
                return proposer.edit(reader, editing.encrypt_edit(reader, offset, data, new), new)
        except Unsettled as unsettled:
            return self._learn_outcome(unsettled)

    def repair(self, survey: Survey, force: bool) -> bool:
        """Complete the best version of a verified survey. Return whether that took a write."""
        takes_vote = force and not survey.electorate().has_quorum
        if not (takes_vote or needs_repair(survey)):
            return False
        self._restore(survey, force=force)
        return True

    def _restore(self, survey: Survey, at_least: int = 0, force: bool = False) -> None:
        try:
            with self._proposer(survey, survey.require_best().shape) as proposer:
                proposer.restore(at_least, force)
        except Unsettled as unsettled:  # the contents are the same either way
            raise unsettled.cause from None

    def _learn_outcome(self, unsettled: Unsettled) -> Version:
        """Find a chosen version that is no older than ours, and see whether it came from ours."""
        ours, collisions, failures = unsettled.version, 0, 0
        while True:
            survey = self.survey()
            if (chosen := survey.chosen()) and chosen.sequence >= ours.sequence:
                verdict = _comes_from(survey, chosen, ours)
                if verdict is None:
                    break
                if not verdict:
                    raise unsettled.cause from None
                return ours
            if collisions == _MOST_COLLISIONS or failures == _MOST_FAILURES:
                break
            try:
                self._restore(survey, at_least=ours.sequence)
                failures += 1  # in case that does not settle it
            except UncoordinatedWrite:
                back_off(collisions := collisions + 1)
            except (BlobioError, OSError):
                back_off(failures := failures + 1)
        raise OutcomeUnknown(
            f"{survey.index}: outcome unknown: this write may or may not take effect; "
            f"read the slot before you try again{survey.absences()}"
        ) from None


def _comes_from(survey: Survey, later: Version, ours: Version) -> bool | None:
    if later.sequence == ours.sequence:
        return later == ours
    proposal = proposal_of(survey.answers.values(), later)
    return proposal.ancestry.has(later.sequence - ours.sequence) if proposal else None
