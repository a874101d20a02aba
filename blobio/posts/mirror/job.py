"""One post on its way through the subscriber."""

from __future__ import annotations

import threading
import time
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from blobio.errors import Unavailable
from blobio.posts.mirror.record import NO_RECORD, Record

if TYPE_CHECKING:
    from blobio.blob import Closing
    from blobio.posts.amqp import BrokerConnection
    from blobio.posts.fetch.base import Chunks, Origin
    from blobio.posts.message import Message
    from blobio.posts.post import Post

STALL = 2.0  # seconds of silence after which a source no longer holds up the other sources
_handover = threading.Lock()


class Outcome(Enum):
    """The values are the words and the code of its report, or 0 for none."""

    CHANGED = "Downloaded", 201
    BLOCK_KEPT = "Downloaded a block", 201
    DUPLICATE = "Not modified", 304
    NEEDLESS = "Seen before, or outdated", 0
    POSTPONED = "Accepted", 0


@dataclass(slots=True, eq=False)
class Delivery:
    """A message is acknowledged once all the jobs that it gave rise to are done."""

    connection: BrokerConnection
    tag: int
    jobs: int = 0


@dataclass(slots=True, eq=False)
class Job:
    message: Message
    post: Post  # once the data is here, this describes what came
    origin: Origin | None  # None if no server is to be asked
    place: str  # the path or udig, by which posts are ordered and remembered
    serial: int  # the time of arrival in nanoseconds, and unique
    event: tuple[str, str, str]  # what tells this post from every other
    delivery: Delivery | None = None  # None if it comes from the retry list
    attempts: int = 0  # that have failed
    since: float = 0.0  # when the first of them began
    old_names: list[Job] = field(default_factory=list)  # the removals that a move implies

    awaited: int = 0  # the turns that it has yet to get
    record: Record = NO_RECORD  # of its place, when its turn came
    obstacle: str = ""  # a file or link that an older post put where a folder is needed
    twin: str = ""  # a location that had this data lately
    copies: list[Chunks] = field(default_factory=list)  # which may be the data
    staged: Closing | None = None
    location: str = ""  # the path or udig that the data has now
    has_written: bool = False  # it has put, or removed, more than a mode or a time
    new_block: tuple[Post, str] | None = None  # what it added to an unfinished file, and where
    assembly: str = ""  # the folder of blocks that it has joined
    outcome: Outcome = Outcome.CHANGED
    delay: float = 0.0  # if it is postponed
    failure: Exception | None = None
    silent_since: float = 0.0  # 0 unless it is waiting for its source
    is_abandoned: bool = False

    @property
    def needs_commit(self) -> bool:
        return not self.failure and self.outcome is Outcome.CHANGED

    def postpone(self, seconds: float) -> None:
        self.outcome, self.delay = Outcome.POSTPONED, seconds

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
