"""The ways that a slot gets a new version, and recovery when two writers collide."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Sequence

from blobio.errors import BlobioError, SourceChanged
from blobio.slots import editing, patience
from blobio.slots.calls import back_off
from blobio.slots.caps import WRITE, Cap, key_of
from blobio.slots.checking import fetch_private_key, verify_all
from blobio.slots.draft import DifferentRoot, Draft, Patch
from blobio.slots.errors import Overtaken, UncoordinatedWrite
from blobio.slots.keys import Signer
from blobio.slots.layout import Shape, Version
from blobio.slots.publish import Holdings, Policy, Publication, holdings_of, missing_from
from blobio.slots.reader import Reader
from blobio.slots.segment_buffer import Chunk, SegmentBuffer
from blobio.slots.server import Server
from blobio.slots.survey import Survey

_RECOVERY_ATTEMPTS = 3


def settled_survey(servers: Sequence[Server], cap: Cap, grace: float, seconds: float) -> Survey:
    """A newest version that lacks shares is most likely being written: give it a moment."""
    deadline, attempt = time.monotonic() + seconds, 0
    while True:
        survey = Survey(servers, cap).gather(grace)
        if survey.best() == survey.newest() or time.monotonic() >= deadline:
            return survey
        back_off(min(attempt, 3))
        attempt += 1


def _next_sequence(survey: Survey) -> int:
    newest = survey.newest()
    return newest.sequence + 1 if newest else 1


class Writer:
    """Keeps the slot's private key once it has it: checking one takes longer than a small write."""

    def __init__(self, servers: Sequence[Server], cap: Cap, policy: Policy) -> None:
        self._servers = servers
        self._cap = cap
        self._policy = policy
        self._signer: Signer | None = None
        self._write_key = key_of(cap, WRITE)

    def survey(self, settled: bool = True) -> Survey:
        seconds = patience.RIVAL_OF_WRITER if settled else 0
        return settled_survey(self._servers, self._cap, patience.WRITE, seconds)

    def _signer_from(self, survey: Survey) -> Signer:
        if self._signer is None:
            signed = [share for share in survey.shares() if share.front]
            for share in sorted(signed, key=lambda share: not share.is_at_hand):
                try:
                    private_key = fetch_private_key(share, self._write_key)
                    self._signer = Signer.load(private_key, share.signed.public_key)
                    break
                except BlobioError as error:
                    survey.discard(share, error)
            else:
                if survey.is_outdated:
                    raise UncoordinatedWrite(f"{survey.index}: uncoordinated write; try again")
                raise survey.failure("no share has the slot's private key intact", is_total=False)
        return self._signer

    def create(self, signer: Signer, shape: Shape, segments: SegmentBuffer) -> Version:
        self._signer = signer
        survey = Survey(self._servers, self._cap).gather(patience.WRITE, new=shape)
        return self.replace(survey, shape, segments, base=0)

    def replace(self, survey: Survey, shape: Shape, segments: SegmentBuffer, base: int) -> Version:
        """Make the segments the whole of the next version."""
        signer, shape = self._signer_from(survey), shape.resized(segments.size)
        draft = Draft(signer, _next_sequence(survey), shape, segments)
        return self._publish(survey, draft, base, own=segments)

    def edit(self, survey: Survey, offset: int, data: Iterable[Chunk]) -> Version:
        """Write at least one byte, at an offset within the best version or at its end."""
        old = survey.require_best()
        survey.refuse_to_bury(old)
        reader, signer = Reader(survey, old), self._signer_from(survey)
        try:
            with SegmentBuffer() as edited, SegmentBuffer() as whole:
                first = editing.encrypt_edit(reader, offset, data, edited)
                required = self._policy.required(survey, old.shape)
                run = range(first, first + edited.count)
                plan, known = editing.plan_patch(reader, run, required)
                if survey.is_outdated:
                    raise reader.shortage()
                if plan:
                    patch = Patch(signer, _next_sequence(survey), old.shape, first, edited, known)
                    return self._publish(survey, patch, old.sequence, plan=plan)
                editing.spool_whole(reader, first, edited, whole)
                return self.replace(survey, old.shape, whole, old.sequence)
        except SourceChanged:
            if not survey.is_outdated:  # it is the user's file that changed
                raise
            raise UncoordinatedWrite(
                f"{survey.index}: uncoordinated write: the slot changed; nothing was written"
            ) from None

    def _publish(
        self,
        survey: Survey,
        draft: Draft,
        base: int,
        own: SegmentBuffer | None = None,
        plan: Holdings | None = None,
    ) -> Version:
        publication = Publication(survey, self._policy, draft, base)
        try:
            publication.run(plan)
        except Overtaken:  # the later writer sees to the slot's safety
            raise
        except BlobioError as error:
            if publication.has_written and (plan or isinstance(error, UncoordinatedWrite)):
                self._recover(draft.shape, own)
            raise
        return draft.version

    def _recover(self, shape: Shape, own: SegmentBuffer | None) -> None:
        """See to it that some version, ours or not, has all its shares."""
        for attempt in range(_RECOVERY_ATTEMPTS):
            back_off(attempt + 1)
            with contextlib.suppress(BlobioError):  # the caller is about to hear of the failure
                survey = self.survey()
                best = survey.best()
                if best is None and own is not None:
                    signer = self._signer_from(survey)
                    self._push(survey, Draft(signer, _next_sequence(survey), shape, own))
                elif best and missing_from(holdings_of(survey, best), best.shape.n):
                    verify_all(survey)
                    self.repair(survey, force=False)
                return

    def _push(self, survey: Survey, draft: Draft) -> None:
        base = draft.sequence if draft.signed else draft.sequence - 1
        Publication(survey, self._policy, draft, base).run()

    def repair(self, survey: Survey, force: bool) -> bool:
        """Complete the best version of a verified survey. Return whether that took a write."""
        best = survey.require_best()
        if not force:
            survey.refuse_to_bury(best)
        held = holdings_of(survey, best)
        has_strays = any(number >= best.shape.n for home in held for number in home.shares)
        if not (missing_from(held, best.shape.n) or has_strays or best != survey.newest()):
            return False
        signer = self._signer_from(survey)
        with SegmentBuffer() as segments:
            segments.extend(Reader(survey, best).segments(0, best.shape.segments))
            if best == survey.newest():
                same = Draft(signer, best.sequence, best.shape, segments)
                same.signed = best, survey.versions()[best][0].signed.signature
                with contextlib.suppress(DifferentRoot):  # it was edited while a share was missing
                    self._push(survey, same)
                    return True
            self._push(survey, Draft(signer, _next_sequence(survey), best.shape, segments))
        return True
