"""Receiving one write, plain or sized, into the data file."""

from __future__ import annotations

import contextlib
import socket
import tempfile
import time
from collections.abc import Callable, Sequence

from biod.cacher.database import Database
from biod.cacher.entries import OVERHEAD, Draft
from biod.cacher.generation import Generation
from biod.cacher.plain import PlainWrites
from biod.process.context import Context
from blobio.blob import SMALL
from blobio.cacher import packets
from blobio.cacher.packets import PLAIN_REQUEST, SIZED_KEY
from blobio.crc import crc32
from blobio.errors import TooLarge
from blobio.unix.parallel import batched

PATIENCE = 3.0  # every other writer waits meanwhile, so a writer must have its bytes ready
_LEAST_RATE = 4 << 20
_PARTS = 10  # a batch is taken a tenth of --cacher-size at a time, since it may exceed the whole

Source = Callable[[int], memoryview]  # gives up to so many bytes, and none at the end


class Turn:
    """One writer's turn. It raises TimeoutError once the writer has kept it waiting too long.

    A write leaves its entries staged. `make_room` may switch to another generation.
    """

    def __init__(
        self,
        context: Context,
        database: Database,
        sock: socket.socket,
        buffer: memoryview,
        make_room: Callable[[int], None],
    ) -> None:
        self._context = context
        self._database = database
        self._socket = sock
        self._buffer = buffer
        self._make_room = make_room
        self._patience = PATIENCE

    def read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (piece := self._receive(size - len(data))):
                raise ConnectionError("the writer left")
            data += piece
        return data

    def read_list(self, count: int, size: int) -> bytes:
        if count > packets.MOST_IN_BATCH:
            raise TooLarge(f"a batch may have {packets.MOST_IN_BATCH} keys")
        return self.read(count * size)

    def plain_write(self, under_way: PlainWrites) -> None:
        """The value is gathered first, since room is made by its size."""
        echo, key = PLAIN_REQUEST.unpack(self.read(PLAIN_REQUEST.size))
        under_way.begin(key, self._socket)
        self._socket.sendall(echo)
        self._socket.shutdown(socket.SHUT_WR)
        with tempfile.SpooledTemporaryFile(SMALL, dir=self._database.folder) as spool:
            size = 0
            while piece := self._receive(SMALL):
                self._check_size(size := size + len(piece))
                if size > SMALL:
                    self._make_room(min(size, 2 * SMALL))
                spool.write(piece)
            spool.seek(0)
            self._store([(key, size)], lambda most: memoryview(spool.read(min(most, SMALL))))

    def sized_write(self, count: int) -> None:
        sizes = list(SIZED_KEY.iter_unpack(self.read_list(count, SIZED_KEY.size)))
        self._check_size(max((size for _, size in sizes), default=0))
        part = self._context.config.cacher_size // _PARTS or 1 << 64
        for some in batched(sizes, count, lambda each: each[1] + OVERHEAD, part):
            self._store(some, self._receive)

    def _check_size(self, size: int) -> None:
        if size > (limit := self._context.config.largest_value):
            raise TooLarge(f"File too large: the cacher's limit for a value is {limit} bytes")

    def _store(self, sizes: Sequence[tuple[bytes, int]], source: Source) -> None:
        total = sum(size for _, size in sizes)
        self._make_room(total + len(sizes) * OVERHEAD)
        generation = self._database.current
        start = generation.data_end
        try:
            generation.staged += self._append(generation, sizes, total, source)
        except BaseException:
            with contextlib.suppress(OSError):
                generation.cut_back(start)
            raise

    def _append(
        self, generation: Generation, sizes: Sequence[tuple[bytes, int]], left: int, source: Source
    ) -> list[Draft]:
        spans, position, piece = [], generation.data_end, memoryview(b"")
        for key, size in sizes:
            checksum, wanted = packets.checksum(key), size
            while wanted > len(piece):
                checksum, wanted = crc32(piece, checksum), wanted - len(piece)
                if not (piece := source(left)):
                    raise ConnectionError("the writer left")
                self._context.guard_min_free(left)  # others write to the disk too
                generation.append(piece)
                left -= len(piece)
            spans.append((key, position, position + size, crc32(piece[:wanted], checksum)))
            position, piece = position + size, piece[wanted:]
        now = max(1, int(time.time()))
        return [(key, now, begin, end, checksum) for key, begin, end, checksum in spans]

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
