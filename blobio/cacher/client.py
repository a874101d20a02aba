"""The cacher's Python API."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import IO

from blobio.blob import CHUNK, Closing
from blobio.cacher import packets
from blobio.cacher.connections import (
    DataFile,
    Entry,
    Key,
    Reader,
    Result,
    Value,
    Writer,
    oldest_time,
)
from blobio.errors import UsageError
from blobio.root import default_root
from blobio.unix.parallel import batched

_BATCH_BYTES = 16 << 20


def connect(root: str | os.PathLike[str] | None = None, *, timeout: float | None = 60.0) -> Cacher:
    """Connect to the cacher of `root`, else of $BLOBIO_ROOT, else of the per-user root."""
    return Cacher(os.path.abspath(default_root() if root is None else root), timeout)


class Cacher(Closing):
    """Get one from `connect`. A key is bytes, or text as UTF-8. Threads may share it.

    A missing value is None, and so is one that is more than `max_age` seconds old.
    """

    def __init__(self, root: str, timeout: float | None) -> None:
        self._reader = Reader(root, timeout)
        self._writer = Writer(root, timeout)
        self._reader.look_up([])

    def close(self) -> None:
        self._reader.close()
        self._writer.close()

    def put(self, key: Key, value: Value | IO[bytes]) -> None:
        """Store bytes or the rest of a binary stream. It is durable on return."""
        if isinstance(value, bytes | bytearray | memoryview):
            self._writer.write([(key, value)])
        elif hasattr(value, "read"):
            import shutil
            import tempfile

            # Writes take turns, so a slow stream must not be the one that is read during ours.
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(value, copy, CHUNK)
                copy.flush()
                self._writer.write_file(key, copy.fileno(), copy.tell())
        else:
            raise UsageError(
                f"cannot store a {type(value).__name__}: give bytes or a binary stream"
            )

    def put_many(self, items: Iterable[tuple[Key, Value]]) -> None:
        """Store pairs in batches that share their syncs. All are durable on return."""
        for batch in batched(items, packets.MOST_IN_BATCH, lambda item: len(item[1]), _BATCH_BYTES):
            self._writer.write(batch)

    def get(self, key: Key, *, max_age: float | None = None) -> bytes | None:
        return self.get_many([key], max_age=max_age)[0]

    def get_many(self, keys: Iterable[Key], *, max_age: float | None = None) -> list[bytes | None]:
        return self._gather(keys, max_age, lambda file, _, begin, end: file.read(begin, end))

    def view(self, key: Key, *, max_age: float | None = None) -> memoryview | None:
        """Return the value without copying it. The view never changes, and outlives maintenance."""
        return self.view_many([key], max_age=max_age)[0]

    def view_many(
        self, keys: Iterable[Key], *, max_age: float | None = None
    ) -> list[memoryview | None]:
        return self._gather(keys, max_age, lambda file, _, begin, end: file.view(begin, end))

    def query(self, key: Key) -> Entry | None:
        return self.query_many([key])[0]

    def query_many(self, keys: Iterable[Key]) -> list[Entry | None]:
        return self._gather(
            keys, None, lambda file, when, begin, end: Entry(when, begin, end, file.generation)
        )

    def compact(self, *, expire: float | None = None) -> dict[str, int]:
        """Drop superseded values, and those `expire` seconds old or more. Return the new stats."""
        if expire is not None and expire < 0:
            raise UsageError("expire must not be negative")
        age = packets.NO_EXPIRY if expire is None else min(int(expire), packets.NO_EXPIRY - 1)
        return self._writer.command(packets.COMPACT, age)

    def stats(self) -> dict[str, int]:
        return self._writer.command(packets.STATS)

    def _gather(
        self,
        keys: Iterable[Key],
        max_age: float | None,
        fetch: Callable[[DataFile, int, int, int], Result],
    ) -> list[Result | None]:
        found: list[Result | None] = []
        wanted, oldest = list(keys), oldest_time(max_age)
        for start in range(0, len(wanted), packets.MOST_IN_BATCH):
            file, places = self._reader.look_up(wanted[start : start + packets.MOST_IN_BATCH])
            found += [
                fetch(file, entry_time, begin, end) if entry_time >= oldest else None
                for entry_time, begin, end in places
            ]
        return found
