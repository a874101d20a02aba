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
from blobio.slots.segment_buffer import Chunk
from blobio.slots.server import in_memory
from blobio.slots.share import Home

_PIECE = 256 << 10
_PIECES_AHEAD = 3
_GLANCE = 0.05


class CallStream(Blob):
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

    def call(self) -> bool:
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


class CallStreams(Closing):
    """`enough` is how many servers must remain for a slow one to be left behind."""

    def __init__(self, streams: list[CallStream], enough: int) -> None:
        self.all = streams
        self.enough = enough
        self._calls: Calls[CallStream, bool] = Calls()
        self._started = time.monotonic()

    def live(self) -> list[CallStream]:
        return [stream for stream in self.all if not (stream.is_over or stream.is_abandoned)]

    def send(self, stream: CallStream, parts: list[Chunk]) -> None:
        if stream.is_over or stream.is_abandoned:
            return
        stream.hold(parts)
        if stream.held_size >= (_PIECE if stream.is_streaming else SMALL):
            if not stream.is_streaming:
                stream.is_streaming = True
                self._calls.start(stream, stream.call)
            self._await_room(stream)
            if piece := stream.take():
                stream.pieces.put(piece)

    def _await_room(self, stream: CallStream) -> None:
        while not stream.room.acquire(timeout=_GLANCE) and not stream.is_over:
            if sum(other.pieces.empty() for other in self.live()) >= self.enough:
                stream.stalled += _GLANCE
                usefully_spent = time.monotonic() - self._started - stream.stalled
                if stream.stalled > patience.SENDING + usefully_spent / 4:
                    stream.abandon()
                    return

    def release(self, stream: CallStream, last_steps: bytes) -> None:
        """End a stream's call, and so let its server act."""
        stream.hold([last_steps])
        stream.is_released = True
        if stream.is_streaming:
            stream.pieces.put(stream.take())
            stream.pieces.put(None)
        else:
            self._calls.start(stream, stream.call)

    def grace(self) -> float:
        """How long to wait for a server that others have outrun. Syncing takes time too."""
        return patience.SENDING + (time.monotonic() - self._started) / 2

    def awaited(self) -> list[CallStream]:
        return [stream for stream in self._calls.pending if not stream.is_abandoned]

    def next(self, seconds: float | None) -> tuple[CallStream, bool | BlobioError] | None:
        """Return a call that has ended, and whether it was accepted."""
        return self._calls.next(seconds) if self.awaited() else None

    def close(self) -> None:
        for stream in self.all:
            if not stream.is_released:
                stream.abandon()
