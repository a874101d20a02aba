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
from blobio.posts.fetch.base import Origin, Policy
from blobio.posts.message import Malformed, Message
from blobio.posts.mirror import moves
from blobio.posts.mirror.blocks import Blocks, event_of, version_of
from blobio.posts.mirror.checks import check_size
from blobio.posts.mirror.download import Downloader
from blobio.posts.mirror.job import Delivery, Job, Outcome
from blobio.posts.mirror.judge import Judge
from blobio.posts.mirror.lanes import Lanes
from blobio.posts.mirror.ledger import Ledger
from blobio.posts.mirror.selection import Selection
from blobio.posts.mirror.state import Retry
from blobio.posts.mirror.turns import DATA, PLACE, TREE, Key, Turns
from blobio.posts.parse import is_report, parse
from blobio.posts.post import Post, folders_above

WINDOW = 512  # the most posts from the broker that are under way at once
MOST_RETRIES = 256  # and the most from the retry list
_BATCH = WINDOW // 2
_LONGEST_HOLD = 0.05  # a finished job waits no longer than this for others to share its commit
_CHORES_EVERY = 0.2
_TIDY_EVERY = 600.0
_LEAST_BLOCK_LIFE = 86400.0
_AS_FOLDER = "folder"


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
        self._judge = Judge(self._state, self._target, ledger.say)
        self._blocks = Blocks(self._target.staging)
        self._lanes = Lanes(policy, jobs, Downloader(self._target, self._blocks, max_size))
        self._turns = Turns()
        self._to_acknowledge: list[Delivery] = []
        self._retrying: set[int] = set()
        self._begun = 0
        self._serial = 0
        self._commit_at = self._chores_at = self._tidy_at = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._turns or self._to_acknowledge)

    def receive(self, connection: BrokerConnection, tag: int, message: Message) -> None:
        delivery = Delivery(connection, tag)
        job, implied = self._admit(self._arrived(message), delivery)
        others = [self._admit(self._arrived(each), delivery)[0] for each in implied]
        if job:
            job.old_names = [other for other in others if other and other.post.is_removal]
        for each in (job, *others):
            if each and not self._selection.ignores(each.post):
                delivery.jobs += 1
                self._enter(each)
        if not delivery.jobs:
            self._to_acknowledge.append(delivery)

    def advance(self) -> None:
        """Do what is due."""
        now = time.monotonic()
        if now >= self._chores_at:
            self._chores_at = now + _CHORES_EVERY
            self._do_chores(now)
        finished = len(self._lanes.finished)
        if finished or self._to_acknowledge:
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
        self._acknowledge(jobs)
        self._on_commit(jobs)
        for job in jobs:
            self._retrying.discard(job.serial)
            self._blocks.finish(job, self._outdates_blocks)
            for follower in self._turns.leave(job, has_data=bool(job.location and not job.failure)):
                self._begin(follower)

    def _commit_data(self, jobs: list[Job]) -> None:
        if changes := [job for job in jobs if job.needs_commit]:
            folders = {folder for job in changes for folder in folders_above(job.post.path)}
            try:
                self._target.commit(changes, self._state.folder_times(folders))
            except (BlobioError, OSError) as error:
                for job in changes:
                    job.failure = error
        for job in jobs:
            job.copies = []
            if job.staged:
                job.staged.close()

    def _acknowledge(self, jobs: list[Job]) -> None:
        for job in jobs:
            if job.delivery:
                job.delivery.jobs -= 1
                self._to_acknowledge += [] if job.delivery.jobs else [job.delivery]
        tags = defaultdict(list)
        for delivery in self._to_acknowledge:
            tags[delivery.connection].append(delivery.tag)
        self._to_acknowledge.clear()
        for connection, settled in tags.items():
            connection.acknowledge(settled)

    def _outdates_blocks(self, job: Job) -> bool:
        is_done = not job.failure and job.outcome in (Outcome.CHANGED, Outcome.DUPLICATE)
        return is_done and not self._state.has_newer_event(job)

    def _do_chores(self, now: float) -> None:
        self._lanes.relieve(self._turns.has_rival)
        for retry in self._state.due_retries(MOST_RETRIES - len(self._retrying), self._retrying):
            if (job := self._admit(retry, None)[0]) and not self._selection.ignores(job.post):
                self._retrying.add(retry.serial)
                self._enter(job)
            else:  # the options have changed since
                self._state.drop_retry(retry.serial)
                self._state.commit()
        if now >= self._tidy_at:
            self._tidy_at = now + _TIDY_EVERY
            self._state.forget_old()
            self._blocks.expire(max(self._ledger.retry_for, _LEAST_BLOCK_LIFE))

    def _arrived(self, message: Message) -> Retry:
        self._serial = max(self._serial + 1, time.time_ns())
        return Retry(self._serial, 0, self._serial / 1e9, message)

    def _admit(self, entry: Retry, delivery: Delivery | None) -> tuple[Job | None, list[Message]]:
        """Return a message's job, if it calls for one, and the posts that it implies."""
        serial, attempts, since, message = entry
        subject, implied = message.topic, []
        if is_report(message):
            return None, []
        try:
            announced = parse(message)
            subject, implied = announced.path, moves.implied_by(announced)
            post = self._selection.route(announced, serial / 1e9)
            if not (post and (place := self._target.place_of(post))):
                return None, implied
            origin = self._origin_of(post)
            check_size((post.block.offset if post.block else 0) + (post.size or 0), self._max_size)
        except Exception as error:  # no post may end the subscriber, even by way of a bug
            reason = str(error) if isinstance(error, Malformed) else f"internal error: {error!r}"
            self._ledger.set_aside(message, subject, reason)
            return None, []
        event = event_of(post, place)
        return Job(message, post, origin, place, serial, event, delivery, attempts, since), implied

    def _origin_of(self, post: Post) -> Origin | None:
        needs_server = (post.has_content and post.content is None) or moves.is_guess(post)
        return self._policy.locate(post.url)[0] if needs_server else None

    def _enter(self, job: Job) -> None:
        """A job has its place to itself. It shares its folders with all that need them as such."""
        post = job.post
        claims: dict[Key, str] = {(PLACE, each.place): "" for each in job.old_names}
        claims[PLACE, job.place] = version = version_of(post)
        if self._target.has_folders:
            claims |= {(TREE, folder): _AS_FOLDER for folder in folders_above(job.place)}
            claims[TREE, job.place] = _AS_FOLDER if post.is_folder else version
        if post.sum.covers_content:
            part = f",{job.place},{post.block.number}" if post.block else ""
            claims[DATA, post.fingerprint + part] = ""
        if self._turns.enter(job, claims):
            self._begin(job)

    def _begin(self, job: Job) -> None:
        self._begun += 1
        if self._judge.prepare(job):
            self._lanes.submit(job)
        else:
            self._lanes.finished.append(job)
