"""Sending one write call to each of several servers, side by side.

A server acts only when a call's body ends. So the bulk is sent first, and the ends are released
together: a writer that dies on the way has changed nothing.
"""

from __future__ import annotations

import contextlib
import queue
import threading
import time
from collections.abc import Iterable, Iterator

from blobio.blob import SMALL, UNKNOWN_SIZE, Blob, Closing
from blobio.errors import BlobioError, Refused, Unavailable
from blobio.slots import hashes, patience, wire
from blobio.slots.calls import Calls
from blobio.slots.server import in_memory
from blobio.slots.spool import Chunk
from blobio.slots.survey import Home

Answer = tuple[bool, bytes]

_PIECE = 256 << 10
_PIECES_AHEAD = 3
_GLANCE = 0.05


class Lane(Blob):
    """The body of one server's call. A small one waits whole; a large one streams."""

    def __init__(self, home: Home, numbers: Iterable[int], write_key: bytes) -> None:
        super().__init__("", UNKNOWN_SIZE, None)
        self.home = home
        self.numbers = sorted(numbers)
        self.is_streaming = self.is_released = self.is_over = self.is_abandoned = False
        self.stalled = 0.0
        self.room = threading.Semaphore(_PIECES_AHEAD)
        self.pieces: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._write_key = write_key
        self._enabler = hashes.write_enabler(write_key, home.node_id)
        self._held: list[Chunk] = [wire.step("enabler", self._enabler)]
        self.held_size = 0

    def hold(self, parts: list[Chunk]) -> None:
        self._held += parts
        self.held_size += sum(map(len, parts))

    def take(self) -> bytes:
        held, self._held, self.held_size = self._held, [], 0
        return b"".join(held)

    def chunks(self) -> Iterator[bytes]:
        while (piece := self.pieces.get()) is not None and not self.is_abandoned:
            self.room.release()
            yield piece
        if self.is_abandoned:
            raise Unavailable("it was too slow, and was left behind")

    def call(self) -> Answer:
        try:
            self._migrate()
            body = self if self.is_streaming else in_memory(self.take())
            return self.home.server.write(self.home.index, body)
        finally:
            self.is_over = True
            self.room.release()

    def _migrate(self) -> None:
        """Shares that were moved here still have the write enabler of the server that they left."""
        home = self.home
        owners = {share.enabler_node_id for share in home.shares.values()}
        for owner in owners - {b"", home.node_id}:
            old_enabler = hashes.write_enabler(self._write_key, owner)
            proof = hashes.migration_proof(home.node_id, old_enabler)
            with contextlib.suppress(Refused):  # another writer may have just done it
                home.server.migrate(home.index, owner, proof, self._enabler)

    def abandon(self) -> None:
        self.is_abandoned = True
        self.pieces.put(None)


class Lanes(Closing):
    """`enough` is how many servers must remain for a slow one to be left behind."""

    def __init__(self, lanes: list[Lane], enough: int) -> None:
        self.all = lanes
        self.enough = enough
        self._calls: Calls[Lane, Answer] = Calls()
        self._started = time.monotonic()

    def live(self) -> list[Lane]:
        return [lane for lane in self.all if not (lane.is_over or lane.is_abandoned)]

    def send(self, lane: Lane, parts: list[Chunk]) -> None:
        if lane.is_over or lane.is_abandoned:
            return
        lane.hold(parts)
        if lane.held_size >= (_PIECE if lane.is_streaming else SMALL):
            if not lane.is_streaming:
                lane.is_streaming = True
                self._calls.start(lane, lane.call)
            self._await_room(lane)
            if piece := lane.take():
                lane.pieces.put(piece)

    def _await_room(self, lane: Lane) -> None:
        while not lane.room.acquire(timeout=_GLANCE) and not lane.is_over:
            if sum(other.pieces.empty() for other in self.live()) >= self.enough:
                lane.stalled += _GLANCE
                usefully_spent = time.monotonic() - self._started - lane.stalled
                if lane.stalled > patience.SENDING + usefully_spent / 4:
                    lane.abandon()
                    return

    def release(self, lane: Lane, last_steps: bytes) -> None:
        """End a lane's call, and so let its server act."""
        lane.hold([last_steps])
        lane.is_released = True
        if lane.is_streaming:
            lane.pieces.put(lane.take())
            lane.pieces.put(None)
        else:
            self._calls.start(lane, lane.call)

    def grace(self) -> float:
        """How long to wait for a server that others have outrun. Syncing takes time too."""
        return patience.SENDING + (time.monotonic() - self._started) / 2

    def is_awaited(self, lane: Lane) -> bool:
        return lane in self._calls.pending and not lane.is_abandoned

    def next(self, seconds: float | None) -> tuple[Lane, Answer | BlobioError] | None:
        return self._calls.next(seconds) if any(map(self.is_awaited, self.all)) else None

    def close(self) -> None:
        for lane in self.all:
            if not lane.is_released:
                lane.abandon()
