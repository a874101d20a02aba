"""One post on its way through the subscriber."""

from __future__ import annotations

import threading
import time
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from blobio.errors import Unavailable

if TYPE_CHECKING:
    from blobio.blob import Closing
    from blobio.posts.amqp import BrokerConnection
    from blobio.posts.fetch.base import Origin
    from blobio.posts.message import Message
    from blobio.posts.post import Post

STALL = 2.0  # seconds of silence after which a source no longer holds up the other sources
_handover = threading.Lock()


class Outcome(Enum):
    """The values are the words and the code of its report."""

    CHANGED = "Downloaded", 201
    BLOCK_KEPT = "Downloaded a block", 201
    DUPLICATE = "Not modified", 304
    REPEAT = "Seen before", 304  # the very same post
    POSTPONED = "Accepted", 202


@dataclass(slots=True, eq=False)
class Job:
    message: Message
    post: Post  # once the data is here, this describes what came
    origin: Origin | None  # None if there is nothing to download
    place: str  # the path or udig, by which posts are ordered and remembered
    serial: int  # the time of arrival in nanoseconds, and unique
    event: tuple[str, str, str]  # what tells this post from every other
    delivery: tuple[BrokerConnection, int] | None = None  # None for a retry
    attempts: int = 0

    awaited: int = 0  # the turns that it has yet to get
    copies: list[str] = field(default_factory=list)  # where the data may already be
    staged: Closing | None = None
    location: str = ""  # the path or udig that the data has now
    assembly: str = ""  # the folder of blocks that it has joined
    moved_from: str = ""
    outcome: Outcome = Outcome.CHANGED
    failure: Exception | None = None
    silent_since: float = 0.0  # 0 unless it is waiting for its source
    is_abandoned: bool = False

    @property
    def needs_commit(self) -> bool:
        """A removal, a link or a folder is cheap, so even its duplicate is carried out."""
        is_cheap_duplicate = self.outcome is Outcome.DUPLICATE and not self.post.has_content
        return not self.failure and (self.outcome is Outcome.CHANGED or is_cheap_duplicate)

    def listen(self) -> None:
        self.silent_since = time.monotonic()

    def stop_listening(self) -> None:
        with _handover:
            if self.is_abandoned:
                raise Unavailable("another source took over")
            self.silent_since = 0.0

    def is_stalled(self, now: float) -> bool:
        return 0 < self.silent_since < now - STALL

    def abandon(self, now: float) -> bool:
        """Take a stalled job away from its thread, which will do no more for it."""
        with _handover:
            if self.is_abandoned or not self.is_stalled(now):
                return False
            self.is_abandoned = True
        return True
