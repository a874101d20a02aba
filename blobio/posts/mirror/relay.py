"""A relay that downloads nothing: it winnows posts, and passes on the rest as they came."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable

from blobio.posts import compose
from blobio.posts.amqp import BrokerConnection
from blobio.posts.message import Malformed, Message
from blobio.posts.mirror import moves
from blobio.posts.mirror.blocks import event_of, version_of
from blobio.posts.mirror.forwarder import REPOSTS
from blobio.posts.mirror.ledger import Ledger
from blobio.posts.mirror.record import Record
from blobio.posts.mirror.selection import Selection
from blobio.posts.parse import is_report, parse
from blobio.posts.post import Post

_TIDY_EVERY = 600.0


class Relay:
    def __init__(
        self,
        ledger: Ledger,
        selection: Selection,
        reposts: bool,
        on_commit: Callable[[list[str]], None],
    ) -> None:
        self._ledger = ledger
        self._state = ledger.state
        self._selection = selection
        self._on_commit = on_commit
        self._tags: defaultdict[BrokerConnection, list[int]] = defaultdict(list)
        self._reposts = reposts
        self._news: list[str] = []
        self._tidy_at = 0.0

    @property
    def is_busy(self) -> bool:
        return bool(self._tags)

    def receive(self, connection: BrokerConnection, tag: int, message: Message) -> None:
        self._tags[connection].append(tag)
        if is_report(message):
            return
        post = None
        try:
            post = parse(message)
            is_wanted = self._selection.route(post, time.time()) and not self._selection.ignores(
                post
            )
            if is_wanted and self._is_news(post):
                if self._reposts:
                    self._state.send(REPOSTS, compose.pass_on(message, self._ledger.added_headers))
                self._news.append(post.path)
        except Malformed as error:
            self._ledger.set_aside(message, post.path if post else message.topic, str(error))

    def advance(self) -> None:
        if self._tags:
            self.commit()
        if time.monotonic() >= self._tidy_at:
            self._tidy_at = time.monotonic() + _TIDY_EVERY
            self._state.forget_old()

    def commit(self) -> None:
        self._state.commit()
        for connection, tags in self._tags.items():
            connection.acknowledge(tags)
        self._tags.clear()
        self._on_commit(self._news)
        self._news = []

    def _is_news(self, post: Post) -> bool:
        state, place = self._state, post.path
        event = event_of(post, place)
        record, is_seen = state.recall(event)
        if is_seen or record.outdates(post):
            return False
        # What is remembered of other paths may be untrue after this post.
        implied = [parse(message).path for message in moves.implied_by(post)]
        state.doubt([*implied, *state.files_above(place)])
        if post.block:
            # The file's record stands for one run of one version's blocks.
            if not record.fingerprint.startswith(run := f"{version_of(post)}@"):
                record = Record(record.stamp, run + post.stamp)
                state.remember([], [(place, record)])
            new = Record(fingerprint=record.fingerprint + post.fingerprint)
            place += f"//{post.block.number}"
            is_news = not post.fingerprint or new != state.recent(place)
        else:
            new = Record.of(post, place)
            is_news = bool(implied) or not state.recent(place).is_restated_by(post)
        state.remember([event], [(place, new)] if is_news else [])
        if not (is_news or post.block):
            state.restamp(place, post.stamp)
        return is_news
