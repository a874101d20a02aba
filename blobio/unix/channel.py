"""A buffered byte stream over non-blocking descriptors, on which every wait is bounded."""

from __future__ import annotations

import os
import select

from blobio.blob import CHUNK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

READ_AHEAD = 64 << 10


class Channel:
    """Subclasses say how to wait, and what to raise when the other side fails."""

    def __init__(self, reader: int, writer: int, buffered: bytes = b"") -> None:
        self.reader = reader
        self.writer = writer
        self.received = len(buffered)
        self.sent = 0
        self._buffer = buffered
        self._position = 0

    def failure(self, cause: str) -> Exception:
        raise NotImplementedError

    def wait(self, event: int) -> None:
        """Return once it is worth trying to read (POLLIN) or write (POLLOUT) again."""
        raise NotImplementedError

    def _recv(self, limit: int) -> bytes:
        return os.read(self.reader, limit)

    def _send(self, data: bytes | memoryview) -> int:
        return os.write(self.writer, data)

    def _receive(self, limit: int, waiting: bool = True) -> bytes | None:
        while True:
            try:
                data = self._recv(limit)
            except BlockingIOError:
                if not waiting:
                    return None
            except OSError as error:
                raise self.failure(error.strerror or str(error)) from None
            else:
                self.received += len(data)
                return data
            self.wait(select.POLLIN)

    def _keep(self, data: bytes) -> None:
        self._buffer = self._buffer[self._position :] + data
        self._position = 0

    def has_input(self) -> bool:
        """Would a read return at once, with bytes or with the end of the stream?"""
        return self._position < len(self._buffer) or self.absorb() is not None

    def absorb(self) -> bytes | None:
        """Buffer and return what has arrived: None if nothing, empty at the end of the stream."""
        data = self._receive(READ_AHEAD, waiting=False)
        if data:
            self._keep(data)
        return data

    def buffered(self) -> int:
        """Return how many bytes can be read without asking the descriptor."""
        return len(self._buffer) - self._position

    def peek(self, limit: int) -> bytes:
        return self._buffer[self._position : self._position + limit]

    def read_ready(self, limit: int = CHUNK, waiting: bool = False) -> bytes | None:
        """Return up to `limit` bytes, or None if none have arrived."""
        start = self._position
        if start == len(self._buffer):
            return self._receive(limit, waiting)
        data = self._buffer[start : start + limit]
        self._position = start + len(data)
        return data

    def read_some(self, limit: int = CHUNK) -> bytes:
        """Return up to `limit` bytes; none means the end of the stream."""
        return self.read_ready(limit, True) or b""

    def read_line(self, limit: int) -> bytes:
        """Return a line. It lacks its newline if the stream ended or the limit was reached."""
        while True:
            start = self._position
            end = self._buffer.find(b"\n", start, start + limit) + 1
            if not end:
                if len(self._buffer) - start < limit and (data := self._receive(READ_AHEAD)):
                    self._keep(data)
                    continue
                start = self._position
                end = min(start + limit, len(self._buffer))
            self._position = end
            return self._buffer[start:end]

    def read_exactly(self, size: int) -> bytes:
        start = self._position
        if start + size <= len(self._buffer):
            self._position = start + size
            return self._buffer[start : start + size]
        return b"".join(self.read_chunks(size))

    def read_chunks(self, size: int) -> Iterator[bytes]:
        """Yield exactly `size` bytes."""
        while size:
            chunk = self.read_some(min(size, CHUNK))
            if not chunk:
                raise self.failure("the connection closed in the middle of a message")
            size -= len(chunk)
            yield chunk

    def write(self, data: bytes | memoryview) -> None:
        while data:
            try:
                count = self._send(data)
            except BlockingIOError:
                self.wait(select.POLLOUT)
            except OSError as error:
                raise self.failure(error.strerror or str(error)) from None
            else:
                self.sent += count
                if count == len(data):
                    return
                data = memoryview(data)[count:]
