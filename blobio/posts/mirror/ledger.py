"""What follows from each finished job: memory, a retry, a repost, a report, a line in the log."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from blobio.errors import BlobioError, describe
from blobio.posts import compose
from blobio.posts.message import Malformed, Message, without_passwords
from blobio.posts.mirror.forwarder import COMMANDS, REPORTS, REPOSTS
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.record import Record
from blobio.posts.mirror.state import Retry, State
from blobio.posts.mirror.target import Target
from blobio.posts.post import BLOCK_PATH, Post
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
    recheck: float = 0.0  # how often to carry out each path's newest post again
    repost_url: str = ""  # no reposts without it
    reposts_blocks: bool = False
    cluster: str = ""
    reporter: str = ""  # the user's name; no reports without it
    runs_command: bool = False

    @property
    def added_headers(self) -> dict[str, str]:
        """What a repost is given, unless it has it."""
        return {"from_cluster": self.cluster} if self.cluster else {}

    def record(self, jobs: list[Job]) -> None:
        handled, records = [], []
        for job in jobs:
            if job.new_block and self.reposts_blocks:
                self._repost_block(job, *job.new_block)
            if job.failure:
                self._record_failure(job, job.failure)
            elif job.outcome is Outcome.NEEDLESS:
                self.state.drop_retry(job.serial)
            elif job.outcome is Outcome.POSTPONED:
                self._postpone(job)
            else:
                handled.append(job)
                if job.outcome is Outcome.CHANGED:
                    records.append((job.place, self._record_change(job)))
                words, code = job.outcome.value
                if job.delivery or job.attempts or code == 201:
                    is_removed = code == 201 and job.post.is_removal
                    self._report(job, code, "Removed" if is_removed else words)
        if handled:
            self.state.remember([job.event for job in handled], records)
            self.state.drop_outdated_retries(handled)
        for job in handled if self.recheck else ():
            self._plan_recheck(job)

    def set_aside(self, message: Message, subject: str, reason: str) -> None:
        self._say(f"{_brief(subject)}: set aside: {reason}")
        self.state.set_aside(message, reason)

    def _postpone(self, job: Job) -> None:
        try:
            retry = Retry(job.serial, job.attempts, job.since, job.message)
            self.state.retry_later(job, retry, job.delay)
        except Malformed as error:
            self._record_failure(job, error)

    def _plan_recheck(self, job: Job) -> None:
        """The post goes back on the retry list, from which any newer one takes it."""
        post = job.post
        if not (post.block or post.is_removal):
            try:
                message = compose.restate(post) if job.assembly or job.old_names else job.message
                retry = Retry(job.serial, 0, time.time() + self.recheck, message)
                self.state.retry_later(job, retry, self.recheck)
            except Malformed as error:
                self._say(f"{job.place}: cannot be rechecked: {error}")

    def _record_change(self, job: Job) -> Record:
        post, old = job.post, job.record
        if not job.has_written and old.is_restated_by(post):
            job.outcome = Outcome.DUPLICATE
            if post.has_content:  # the first source's time stays the one to compare with
                return old._replace(stamp=post.stamp, name=post.name, location=job.location)
            return Record.of(post, job.location)
        if self.repost_url:
            copy = replace(post, udig=job.location) if is_valid(job.location) else post
            self._repost(job, copy, job.location, {})
        # The second is a file that was put in place just before a kill.
        is_new_data = job.has_written or old.fingerprint != post.fingerprint
        if self.runs_command and post.has_content and is_new_data:
            name = os.fsencode(self.target.full_name(job.location))
            self.state.send(COMMANDS, Message("", {}, name))
        return Record.of(post, job.location)

    def _repost_block(self, job: Job, block: Post, file: str) -> None:
        """The last block is to be had only as a range of the whole file."""
        if not job.assembly:
            served = os.path.relpath(file, self.target.full_name(""))
            self._repost(job, block, block.path, {BLOCK_PATH: served})
        elif not job.failure:
            self._repost(job, block, block.path, {})

    def _repost(self, job: Job, post: Post, location: str, headers: dict[str, str]) -> None:
        path = self.target.served_as(location)
        try:
            message = compose.repost(post, self.repost_url, path, self.added_headers | headers)
            self.state.send(REPOSTS, message)
        except Malformed as error:
            self.set_aside(job.message, job.post.url, f"mirrored, but not reposted: {error}")

    def _record_failure(self, job: Job, error: Exception) -> None:
        cause = describe(error) if isinstance(error, BlobioError | OSError) else repr(error)
        code = _INVALID
        if not isinstance(error, Malformed):
            code = _GIVEN_UP
            if time.time() - job.since < self.retry_for:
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
        delay = min(_FIRST_RETRY * 2 ** min(job.attempts, 20), _LONGEST_RETRY)
        self.state.retry_later(
            job, Retry(job.serial, job.attempts + 1, job.since, job.message), delay
        )
        if not job.attempts:
            self._say(f"{_brief(job.post.url)}: {cause}; will try again")
            self._report(job, _DELAYED, cause)

    def _report(self, job: Job, code: int, words: str) -> None:
        if self.reporter:
            seconds, host = time.time() - job.since, socket.gethostname()
            report = compose.report(job.post, code, words, host, self.reporter, seconds)
            try:
                self.state.send(REPORTS, report)
            except Malformed as error:
                self._say(f"{job.place}: no report: {error}")

    def _say(self, line: str) -> None:
        self.say(without_passwords(line)[:_LONGEST_LINE])


def _brief(subject: str) -> str:
    return without_passwords(subject)[: _LONGEST_LINE // 2]
