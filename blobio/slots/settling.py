"""Surveys that give a write in progress a moment to end. Only speed depends on these waits."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

from blobio.slots import patience
from blobio.slots.calls import back_off
from blobio.slots.caps import Cap
from blobio.slots.server import Server
from blobio.slots.survey import Survey
from blobio.slots.trailer import Ballot


def survey_to_read(servers: Sequence[Server], cap: Cap, grace: float) -> Survey:
    def wait_for(survey: Survey) -> float:
        return patience.RIVAL_OF_READER if _is_half_written(survey) else 0

    return _repeat(lambda: Survey(servers, cap).gather(grace), wait_for)


def survey_to_write(servers: Sequence[Server], cap: Cap, grace: float, given_up: Ballot) -> Survey:
    """Wait for whoever has the turn, unless it is the ballot that this writer has given up."""

    def wait_for(survey: Survey) -> float:
        highest, newest = survey.highest_ballot(), survey.newest()
        if newest is None or highest == given_up:
            return 0
        if highest.sequence > newest.sequence or _is_half_written(survey):
            return patience.RIVAL_OF_WRITER
        behind = (home for home in survey.homes() if newest not in home.versions)
        is_ending = any(each.promise == highest for home in behind for each in home.trailers)
        return patience.LAST_CALLS if is_ending else 0

    return _repeat(lambda: Survey(servers, cap).gather(grace, needs_quorum=True), wait_for)


def _is_half_written(survey: Survey) -> bool:
    if (newest := survey.newest()) is None or survey.chosen():
        return False
    has_older = any(home.versions - {newest} for home in survey.answers.values())
    return has_older or survey.best() != newest


def _repeat(take: Callable[[], Survey], wait_for: Callable[[Survey], float]) -> Survey:
    start, attempt, narrowed_at = time.monotonic(), 0, None
    while True:
        survey = take()
        electorate = survey.electorate()
        # Shares that seem lost may have moved between two servers' answers: look twice.
        if electorate.is_narrowed and electorate.newest != narrowed_at:
            narrowed_at = electorate.newest
        elif time.monotonic() - start >= wait_for(survey):
            return survey
        else:
            back_off(min(attempt, 3))
            attempt += 1
