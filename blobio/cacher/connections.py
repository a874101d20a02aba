"""A client's two connections to the cacher, and the data file that it reads."""

from __future__ import annotations

import json
import mmap
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from blobio.address import ONE_STAGE, Address
from blobio.blob import Closing
from blobio.cacher import packets
from blobio.errors import Unavailable, refusal
from blobio.transport.connection import Connection, Dialer
from blobio.unix.disk import read_span
from blobio.unix.sockets import in_run

Key = bytes | str
Value = bytes | bytearray | memoryview
Result = TypeVar("Result")

_ATTEMPTS = 5


class Entry(NamedTuple):
    """Where a value lies in the data file of one generation."""

    entry_time: int
    begin: int
    end: int
    generation: int


class DataFile:
    """One generation's bcdb_data. It stays readable after maintenance has removed its name."""

    def __init__(self, root: str, generation: int) -> None:
        self.generation = generation
        self._view = memoryview(b"")
        self.fd = -1
        self.fd = os.open(f"{packets.generation_folder(root, generation)}/bcdb_data", os.O_RDONLY)

    def __del__(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)

    def read(self, begin: int, end: int) -> bytes:
        data = os.pread(self.fd, end - begin, begin)
        return data if len(data) == end - begin else b"".join(self.chunks(begin, end))

    def chunks(self, begin: int, end: int) -> Generator[bytes]:
        return read_span(self.fd, begin, end)

    def view(self, begin: int, end: int) -> memoryview:
        view = self._view
        if end > len(view):  # earlier views keep the earlier mapping alive
            view = self._view = memoryview(mmap.mmap(self.fd, 0, prot=mmap.PROT_READ))
        return view[begin:end]


class CacherConnection:
    """A connection to one of the cacher's sockets. Its requests can all be repeated."""

    def __init__(self, root: str, name: str, timeout: float | None) -> None:
        self.dialer = Dialer(Address(ONE_STAGE, path=in_run(root, name)), timeout)
        self.dialer.name = f"the cacher of {root}"
        self.dialer.remedy = "; is `biod --cacher` running there?"
        self._connection: Connection | None = None
        self._lock = threading.Lock()
        self._pid = 0

    def converse(self, talk: Callable[[Connection], Result]) -> Result:
        with self._lock:
            attempts = 0
            while True:
                if self._connection is None or self._pid != os.getpid():
                    self._connection, self._pid = self.dialer.dial(), os.getpid()
                connection = self._connection
                try:
                    return talk(connection)
                except BaseException as error:
                    self.close()
                    attempts += 1
                    if (
                        not isinstance(error, Unavailable)
                        or connection.timed_out
                        or attempts == _ATTEMPTS
                    ):
                        raise

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()


class Reader(Closing):
    """Lookups, each with the open file that its places belong to."""

    def __init__(self, root: str, timeout: float | None) -> None:
        self.connection = CacherConnection(root, packets.LOOKUP, timeout)
        self._root = root
        self._file: DataFile | None = None

    def look_up(self, keys: Sequence[Key]) -> tuple[DataFile, Iterator[tuple[int, int, int]]]:
        request = packets.COUNT.pack(len(keys)) + b"".join(map(packets.hash_key, keys))
        size = packets.GENERATION.size + packets.PLACE.size * len(keys)

        def talk(connection: Connection) -> bytes:
            connection.write(request)
            return connection.read_exactly(size)

        for _ in range(_ATTEMPTS):
            answer = self.connection.converse(talk)
            (generation,) = packets.GENERATION.unpack_from(answer)
            file = self._file
            if file is None or file.generation != generation:
                try:
                    file = self._file = DataFile(self._root, generation)
                except FileNotFoundError:  # maintenance has just ended: ask again
                    continue
            return file, packets.PLACE.iter_unpack(answer[packets.GENERATION.size :])
        raise Unavailable(f"the cacher's data file under {self._root} is missing; restart biod")

    def find(self, key: Key, max_age: float | None) -> tuple[DataFile, Entry] | None:
        file, (place,) = self.look_up([key])
        return (file, Entry(*place, file.generation)) if place[0] >= oldest_time(max_age) else None

    def close(self) -> None:
        self.connection.close()
        self._file = None


class Writer(Closing):
    def __init__(self, root: str, timeout: float | None) -> None:
        self.connection = CacherConnection(root, packets.BATCH, timeout)

    def write(self, items: Sequence[tuple[Key, Value]]) -> None:
        views = [memoryview(value).cast("B") for _, value in items]
        head = _write_head([(key, len(view)) for (key, _), view in zip(items, views, strict=True)])
        self._send(lambda: views if len(views) == 1 else [b"".join(views)], head)

    def write_file(
        self, key: Key, fd: int, size: int, before_end: Callable[[], None] = lambda: None
    ) -> None:
        def chunks() -> Iterator[bytes]:
            left = size
            for chunk in read_span(fd, 0, size):
                if not (left := left - len(chunk)):
                    before_end()
                yield chunk

        self._send(chunks, _write_head([(key, size)]))

    def command(self, operation: int, argument: int = 0) -> dict[str, int]:
        return dict(json.loads(self._send(tuple, packets.COMMAND.pack(operation, argument))))

    def _send(self, body: Callable[[], Iterable[bytes | memoryview]], head: bytes) -> str:
        def talk(connection: Connection) -> str:
            try:
                connection.write(head)
                for chunk in body():
                    connection.write(chunk)
            except Unavailable:  # a refusal may have come first
                if connection.timed_out:
                    raise
            while True:
                errno, length = packets.OUTCOME.unpack(
                    connection.read_exactly(packets.OUTCOME.size)
                )
                text = connection.read_exactly(length).decode(errors="replace")
                if not errno:
                    return text
                if errno != packets.STILL_WORKING:
                    raise refusal(errno, text)

        return self.connection.converse(talk)

    def close(self) -> None:
        self.connection.close()


def _write_head(sizes: Sequence[tuple[Key, int]]) -> bytes:
    return packets.COMMAND.pack(packets.WRITE, len(sizes)) + b"".join(
        packets.SIZED_KEY.pack(packets.hash_key(key), size) for key, size in sizes
    )


def oldest_time(max_age: float | None) -> float:
    """An entry's time is in whole seconds, and is 0 for a key that is not there."""
    return 1 if max_age is None else max(1, int(time.time()) - max_age)
