"""What follows from each finished job: memory, a retry, a repost, a report, a line in the log."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from blobio.errors import BlobioError, describe
from blobio.posts import compose, sums
from blobio.posts.message import Malformed, Message, without_passwords
from blobio.posts.mirror.forwarder import REPORTS, REPOSTS
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.state import State
from blobio.posts.mirror.target import Target
from blobio.udig import is_valid

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 300.0
_INVALID, _GIVEN_UP, _DELAYED = 417, 499, 503
_LONGEST_LINE = 1000


@dataclass
class Ledger:
    state: State
    target: Target
    say: Callable[[str], None]
    retry_for: float
    repost_url: str = ""  # no reposts without it
    cluster: str = ""
    reporter: str = ""  # the user's name; no reports without it

    def record(self, jobs: list[Job]) -> None:
        handled, places = [], []
        for job in jobs:
            if job.failure:
                self._record_failure(job, job.failure)
            elif job.outcome is Outcome.REPEAT:
                self.state.drop_retry(job.serial)
            elif job.outcome is Outcome.POSTPONED:
                self._postpone(job)
            else:
                handled.append(job)
                if job.outcome is Outcome.CHANGED:
                    places += self._record_change(job)
                words, code = job.outcome.value
                self._report(job, code, "Removed" if code == 201 and job.post.is_removal else words)
        if handled:
            self.state.remember(handled, places)

    def set_aside(self, message: Message, subject: str, reason: str) -> None:
        self._say(f"{_brief(subject)}: set aside: {reason}")
        self.state.set_aside(message, reason)

    def _postpone(self, job: Job) -> None:
        try:
            self.state.retry_later(job, _FIRST_RETRY)
        except Malformed as error:
            self._record_failure(job, error)

    def _record_change(self, job: Job) -> list[tuple[str, str, str]]:
        post = job.post
        places = [(job.place, post.fingerprint, job.location)]
        if self.repost_url:
            post = replace(post, udig=job.location) if is_valid(job.location) else post
            self._repost(job, compose.repost(post, *self._here(job.location), self.cluster))
        if job.moved_from:
            removal = replace(post, sum=sums.Sum(sums.REMOVAL, ""))
            places.append((job.moved_from, removal.fingerprint, job.moved_from))
            if self.repost_url:
                self._repost(
                    job, compose.repost(removal, *self._here(job.moved_from), self.cluster)
                )
        return places

    def _here(self, location: str) -> tuple[str, str]:
        return self.repost_url, self.target.served_as(location)

    def _repost(self, job: Job, message: Message) -> None:
        try:
            self.state.send(REPOSTS, message)
        except Malformed as error:
            self.set_aside(job.message, job.post.url, f"mirrored, but not reposted: {error}")

    def _record_failure(self, job: Job, error: Exception) -> None:
        cause = describe(error) if isinstance(error, BlobioError | OSError) else repr(error)
        code = _INVALID
        if not isinstance(error, Malformed):
            code = _GIVEN_UP
            if time.time() - job.serial / 1e9 < self.retry_for:
                try:
                    self._retry(job, cause)
                    return
                except Malformed as obstacle:
                    cause += f", and {obstacle}"
            cause = f"gave up at attempt {job.attempts + 1}: {cause}"
        self.state.drop_retry(job.serial)
        self.set_aside(job.message, job.post.url, cause)
        self._report(job, code, cause)

    def _retry(self, job: Job, cause: str) -> None:
        self.state.retry_later(job, min(_FIRST_RETRY * 2 ** min(job.attempts, 20), _LONGEST_RETRY))
        if job.attempts == (1 if job.post.is_removal and self.target.postpones_removals else 0):
            self._say(f"{_brief(job.post.url)}: {cause}; will try again")
            self._report(job, _DELAYED, cause)

    def _report(self, job: Job, code: int, words: str) -> None:
        if self.reporter:
            seconds, host = time.time() - job.serial / 1e9, socket.gethostname()
            report = compose.report(job.post, code, words, host, self.reporter, seconds)
            try:
                self.state.send(REPORTS, report)
            except Malformed as error:
                self._say(f"{job.place}: no report: {error}")

    def _say(self, line: str) -> None:
        self.say(without_passwords(line)[:_LONGEST_LINE])


def _brief(subject: str) -> str:
    return without_passwords(subject)[: _LONGEST_LINE // 2]
