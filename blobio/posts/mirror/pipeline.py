"""A post's way from its arrival to its acknowledgement.

The main thread decides and commits, and the lanes download. Jobs are committed in batches, which
share their syncs: first the data, then what is remembered of it, and only then the acks.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable

from blobio.errors import BlobioError
from blobio.posts.amqp import BrokerConnection
from blobio.posts.fetch.base import Policy
from blobio.posts.message import Malformed, Message
from blobio.posts.mirror.blocks import Blocks, version_of
from blobio.posts.mirror.checks import check_size
from blobio.posts.mirror.download import Downloader
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.lanes import Lanes
from blobio.posts.mirror.ledger import Ledger
from blobio.posts.mirror.selection import Selection
from blobio.posts.mirror.turns import Turns
from blobio.posts.parse import is_report, parse

WINDOW = 512  # the most posts from the broker that are under way at once
MOST_RETRIES = 256  # and the most from the retry list
_BATCH = WINDOW // 2
_LONGEST_HOLD = 0.05  # a finished job waits no longer than this for others to share its commit
_CHORES_EVERY = 0.2
_TIDY_EVERY = 600.0
_LEAST_BLOCK_LIFE = 86400.0


class Pipeline:
    def __init__(
        self,
        ledger: Ledger,
        selection: Selection,
        policy: Policy,
        jobs: int,
        max_size: int,
        on_commit: Callable[[list[Job]], None],
    ) -> None:
        self._ledger = ledger
        self._state = ledger.state
        self._target = ledger.target
        self._selection = selection
        self._policy = policy
        self._max_size = max_size
        self._on_commit = on_commit
        self._blocks = Blocks(self._target.staging)
        self._lanes = Lanes(policy, jobs, Downloader(self._target, self._blocks, max_size))
        self._turns = Turns()
        self._passed_over: list[tuple[BrokerConnection, int]] = []
        self._retrying: set[int] = set()
        self._begun = 0
        self._serial = 0
        self._commit_at = self._chores_at = self._tidy_at = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._turns or self._passed_over)

    def receive(self, connection: BrokerConnection, tag: int, message: Message) -> None:
        self._serial = max(self._serial + 1, time.time_ns())
        if not self._admit(message, self._serial, (connection, tag), attempts=0):
            self._passed_over.append((connection, tag))

    def advance(self) -> None:
        """Do what is due."""
        now = time.monotonic()
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_EVERY
            self._do_chores(now)
        finished = len(self._lanes.finished)
        if finished or self._passed_over:
            self._commit_at = self._commit_at or now + _LONGEST_HOLD
            if finished >= min(_BATCH, self._begun) or now >= self._commit_at:
                self.commit()

    def commit(self) -> None:
        finished = self._lanes.finished
        jobs = [finished.popleft() for _ in range(len(finished))]
        self._begun -= len(jobs)
        self._commit_at = 0.0
        self._commit_data(jobs)
        self._ledger.record(jobs)
        self._state.commit()
        tags = defaultdict(list)
        for connection, tag in self._passed_over + [job.delivery for job in jobs if job.delivery]:
            tags[connection].append(tag)
        self._passed_over.clear()
        for connection, settled in tags.items():
            connection.acknowledge(settled)
        self._on_commit(jobs)
        for job in jobs:
            self._retrying.discard(job.serial)
            self._blocks.finish(job, not job.failure and job.outcome is Outcome.CHANGED)
            for follower in self._turns.leave(job, has_data=not job.failure):
                self._begin(follower)

    def _commit_data(self, jobs: list[Job]) -> None:
        for job in jobs:
            if job.assembly and not job.failure and self._is_in_place(job):
                job.outcome = Outcome.DUPLICATE
        changes = [job for job in jobs if job.needs_commit]
        try:
            if changes:
                self._target.commit(changes)
        except (BlobioError, OSError) as error:
            for job in changes:
                job.failure = error
        for job in jobs:
            if job.staged:
                job.staged.close()

    def _is_in_place(self, job: Job) -> bool:
        return self._state.recall(job, "")[1] == job.post.fingerprint

    def _do_chores(self, now: float) -> None:
        self._lanes.relieve(self._turns.has_rival)
        room = MOST_RETRIES - len(self._retrying)
        for serial, attempts, message in self._state.due_retries(room, self._retrying):
            if self._admit(message, serial, None, attempts):
                self._retrying.add(serial)
            else:  # the options have changed since
                self._state.drop_retry(serial)
                self._state.commit()
        if now >= self._tidy_at:
            self._tidy_at = now + _TIDY_EVERY
            self._state.forget_old()
            self._blocks.expire(max(self._ledger.retry_for, _LEAST_BLOCK_LIFE))

    def _admit(
        self,
        message: Message,
        serial: int,
        delivery: tuple[BrokerConnection, int] | None,
        attempts: int,
    ) -> bool:
        """Start a job, unless the message calls for none."""
        if is_report(message):
            return False
        try:
            post = parse(message)
            if not (self._selection.wants(post) and (place := self._target.place_of(post))):
                return False
            if post.alternative and not self._selection.wants(post.alternative):
                post.alternative = None
            origin = self._policy.locate(post.url)[0] if post.has_content else None
            check_size((post.block.offset if post.block else 0) + (post.size or 0), self._max_size)
            places = [place, *self._target.former_places(post)]
        except Exception as error:  # no post may end the subscriber, even by way of a bug
            reason = str(error) if isinstance(error, Malformed) else f"internal error: {error!r}"
            self._ledger.set_aside(message, message.topic, reason)
            return False
        what, version = post.fingerprint or str(post.sum), version_of(post)
        data = what if post.sum.covers_content else ""
        if post.block:
            what += f",{version},{post.block.number}"
            data = data and f"{data},{place},{post.block.number}"
        event = f"{post.time_ns:021d}", place, what
        job = Job(message, post, origin, place, serial, event, delivery, attempts)
        if self._turns.enter(job, places, version, data):
            self._begin(job)
        return True

    def _begin(self, job: Job) -> None:
        post = job.post
        fingerprint = "" if post.block else post.fingerprint
        is_repeat, latest, location, twin = self._state.recall(job, fingerprint)
        self._begun += 1
        if is_repeat or (job.attempts and not self._state.is_owed(job.serial)):
            job.outcome = Outcome.REPEAT
        elif post.is_removal and self._target.postpones_removals and not job.attempts:
            job.outcome = Outcome.POSTPONED
        elif fingerprint and fingerprint == latest and "oldname" not in post.headers:
            job.outcome = Outcome.DUPLICATE
        elif post.has_content:
            if post.sum.covers_content and (copy := location if post.block else twin):
                job.copies.append(copy)
            self._lanes.submit(job)
            return
        self._lanes.finished.append(job)
