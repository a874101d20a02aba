"""What a process serves requests with: settings, the root, and its ties to the other processes."""

from __future__ import annotations

import os
import select
import time

from biod.process.scoreboard import BEAT, CROWDED, EVENT, GROWN, OK, VERB, Scoreboard
from biod.service import log
from blobio.errors import describe
from blobio.store.base import Observer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from ssl import SSLContext

    from biod.settings.config import Config
    from blobio.address import Address
    from blobio.root import Root

NO_PIPE = -1
_BLOCK = 4096
_LONGEST_STEP = 1.0  # a longer gap lay between two jobs
_BUSY = 5  # requests during one step of background work


class ConnectionLost(Exception):
    """The client left or stalled, or the server must leave it."""


class Context(Observer):
    """Under inetd there is no master, and so there are no pipes."""

    _served, _gave_way = 0, 0.0

    def __init__(self, config: Config, root: Root, board: Scoreboard) -> None:
        self.configure(config, root)
        self.board = board
        self.row, self.row_index = board.master, 0
        self.listening: list[Address] = []
        self.tls: SSLContext | None = None
        self.on_progress: Callable[[], None] | None = None
        self.records = NO_PIPE  # to the brr-logger
        self.chores = NO_PIPE  # to the arborist
        self.retire = NO_PIPE  # closed by the master: finish this request, then exit
        self.lifeline = NO_PIPE  # closed by the master, or by its death: exit now

    def configure(self, config: Config, root: Root) -> None:
        self.config = config
        self.root = root
        self.store = root.store
        root.local.packs_owned = config.pack
        root.local.observe(self)
        root.store.observe(self)

    def beat(self) -> None:
        self.row[BEAT] = time.monotonic_ns()

    def alive(self) -> None:
        self.beat()
        if is_ready(self.lifeline):
            raise ConnectionLost("the server is stopping")

    def give_way(self) -> None:
        """If clients were served during the step, leave the machine to them for twice as long."""
        step = time.monotonic() - self._gave_way
        if step < _LONGEST_STEP and self._requests() - self._served >= _BUSY:
            is_ready(self.lifeline, 2 * step)
        self._served, self._gave_way = self._requests(), time.monotonic()
        self.progress()

    def _requests(self) -> int:
        return self.board.total(VERB["get"] + OK) + self.board.total(VERB["put"] + OK)

    def looked_up(self, is_hit: bool) -> None:
        self.count("hits" if is_hit else "misses")

    def grew(self, size: int) -> None:
        self.row[GROWN] += size + _BLOCK

    def count(self, event: str) -> None:
        self.row[EVENT[event]] += 1

    def progress(self) -> None:
        self.alive()
        if self.on_progress:
            self.on_progress()

    def guard_min_free(self, unwritten: int) -> None:
        if self.config.min_free:
            self.root.space.require(unwritten)

    def should_yield(self) -> bool:
        """Should a connection that is between requests be closed?"""
        return bool(self.board.master[CROWDED]) or is_ready(self.retire)

    def quarantined(self, udig: str, outcome: str) -> None:
        self.count("corrupt")
        log.error(f"corrupt blob {udig}: quarantine: {outcome}")

    def emptied(self, folder: str) -> bool:
        return self.ask_arborist(b"trim " + os.fsencode(os.path.relpath(folder, self.root.path)))

    def ask_arborist(self, chore: bytes) -> bool:
        try:
            os.write(self.chores, chore + b"\n")
        except OSError:
            return False
        return True

    def save_records(self, records: bytes) -> None:
        """Hand whole records to the brr-logger, or append them here if it cannot take them."""
        # The pipe's contents die with the last process.
        pipe = NO_PIPE if self.config.records_are_followed else self.records
        try:
            while len(records) > select.PIPE_BUF:  # a longer write could be split by another's
                end = records.rfind(b"\n", 0, select.PIPE_BUF) + 1
                os.write(pipe, records[:end])
                records = records[end:]
            os.write(pipe, records)
            return
        except OSError:
            pass
        try:
            self.root.log.append(records)
        except OSError as error:
            for record in records.decode().splitlines():
                self.count("unrecorded")
                log.error(f"record not saved ({describe(error)}): {' '.join(record.split())}")


def is_ready(pipe: int, seconds: float = 0) -> bool:
    """Wait a while for input. A pipe that nobody writes to is ready once it has been closed."""
    poller = select.poll()
    if pipe != NO_PIPE:
        poller.register(pipe, select.POLLIN)
    return bool(poller.poll(seconds * 1000))
