"""Receiving one write, plain or sized, into the data file."""

from __future__ import annotations

import socket
import time

from biod.cacher.database import Generation
from biod.process.context import Context
from blobio.blob import SMALL
from blobio.cacher import packets
from blobio.cacher.packets import ENTRY, PLAIN_REQUEST, SIZED_KEY
from blobio.errors import TooLarge

PATIENCE = 3.0  # every other writer waits meanwhile, so a writer must have its bytes ready
_LEAST_RATE = 4 << 20


class Turn:
    """One writer's turn. It raises TimeoutError once the writer has kept it waiting too long."""

    def __init__(self, context: Context, sock: socket.socket, buffer: memoryview) -> None:
        self._context = context
        self._socket = sock
        self._buffer = buffer
        self._patience = PATIENCE

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (piece := self._receive(size - len(data))):
                raise ConnectionError("the writer left")
            data += piece
        return data

    def plain_write(self, generation: Generation) -> list[bytes]:
        echo, key = PLAIN_REQUEST.unpack(self.read(PLAIN_REQUEST.size))
        self._socket.sendall(echo)
        self._socket.shutdown(socket.SHUT_WR)
        begin = generation.data_end
        while piece := self._receive(SMALL):
            self._check_limits(generation.data_end - begin + len(piece), len(piece))
            generation.append(piece)
        return [ENTRY.pack(_now(), key, begin, generation.data_end)]

    def sized_write(self, generation: Generation, count: int) -> list[bytes]:
        if count > packets.MOST_IN_BATCH:
            raise TooLarge(f"a batch may have {packets.MOST_IN_BATCH} values")
        sizes = list(SIZED_KEY.iter_unpack(self.read(count * SIZED_KEY.size)))
        left = sum(size for _, size in sizes)
        self._check_limits(max((size for _, size in sizes), default=0), left)
        entries, position = [], generation.data_end
        while left:
            if not (piece := self._receive(left)):
                raise ConnectionError("the writer left")
            generation.append(piece)
            left -= len(piece)
        now = _now()
        for key, size in sizes:
            entries.append(ENTRY.pack(now, key, position, position + size))
            position += size
        return entries

    def _check_limits(self, size: int, unwritten: int) -> None:
        if size > (limit := self._context.config.largest_value):
            raise TooLarge(f"File too large: the cacher's limit for a value is {limit} bytes")
        self._context.guard_min_free(unwritten)

    def _receive(self, most: int) -> memoryview:
        if self._patience <= 0:
            raise TimeoutError("timed out")
        self._socket.settimeout(self._patience)
        start = time.monotonic()
        count = self._socket.recv_into(self._buffer, min(most, len(self._buffer)))
        self._patience = min(
            PATIENCE, self._patience - (time.monotonic() - start) + count / _LEAST_RATE
        )
        self._context.beat()
        return self._buffer[:count]


def _now() -> int:
    return max(1, int(time.time()))
