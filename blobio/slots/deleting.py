"""Removing a slot's shares from every server."""

from __future__ import annotations

from collections.abc import Sequence

from blobio.errors import BlobioError
from blobio.slots import patience, wire
from blobio.slots.caps import WRITE, Cap, key_of
from blobio.slots.errors import OutcomeUnknown, warn
from blobio.slots.server import Server
from blobio.slots.streams import CallStream, CallStreams
from blobio.slots.survey import Survey

_PASSES = 3  # a write in progress may land after the first


def delete(servers: Sequence[Server], cap: Cap, force: bool) -> int:
    """Return how many shares were removed."""
    write_key = key_of(cap, WRITE)
    survey = Survey(servers, cap).gather(patience.WITH_NOTHING)
    if not survey.shares():
        raise survey.shortage(None)
    if survey.absent() and not force:
        lack = "nothing was deleted, as shares would be left; wait, or use --force"
        raise survey.failure(lack, is_total=False)
    count, refusals = 0, {}
    for _ in range(_PASSES):
        homes = [home for home in survey.answers.values() if home.shares]
        if not homes:
            break
        with CallStreams([CallStream(h, h.shares, write_key) for h in homes], len(homes)) as calls:
            for call in calls.all:
                calls.release(call, b"".join(wire.step("truncate", n, 0) for n in call.numbers))
            while done := calls.next(None):
                if isinstance(done[1], BlobioError):
                    refusals[done[0].home.server] = done[1]
                else:
                    count += len(done[0].numbers)
        survey = Survey(servers, cap).gather(patience.WITH_NOTHING)
    if left := survey.shares():
        survey.failures |= refusals
        lack = f"{count} shares were deleted, and {len(left)} remain"
        if not count:
            raise survey.failure(lack, is_total=True)
        raise OutcomeUnknown(f"{survey.index}: {lack}; delete it again{survey.absences()}")
    if survey.absent():
        warn(f"shares may be left{survey.absences()}")
    return count
