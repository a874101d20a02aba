"""The cacher's Python API."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import IO, NamedTuple

from blobio.blob import CHUNK, Closing
from blobio.cacher import packets
from blobio.cacher.connections import Key, Reader, Value, Writer
from blobio.cacher.data_file import DataFile
from blobio.errors import UsageError
from blobio.root import default_root
from blobio.unix.parallel import batched

_BATCH_BYTES = 16 << 20


class Entry(NamedTuple):
    """Where a value lies in the data file of one generation."""

    entry_time: int
    begin: int
    end: int
    generation: int


def connect(root: str | os.PathLike[str] | None = None, *, timeout: float | None = 60.0) -> Cacher:
    """Connect to the cacher of `root`, else of $BLOBIO_ROOT, else of the per-user root."""
    cache = Cacher(os.path.abspath(default_root() if root is None else root), timeout)
    cache.query(b"")  # to fail now if no cacher is there
    return cache


class Cacher(Closing):
    """Get one from `connect`. A key is bytes, or text as UTF-8.

    A missing value is None, and so is a damaged one, or one more than `max_age` seconds old.
    Threads may share it, a forked child may go on with it, and it can be pickled.
    """

    def __init__(self, root: str, timeout: float | None) -> None:
        self._arguments = root, timeout
        self._reader = Reader(root, timeout)
        self._writer = Writer(root, timeout)

    def __reduce__(self) -> tuple[type[Cacher], tuple[str, float | None]]:
        return Cacher, self._arguments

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

    def delete(self, key: Key) -> bool:
        """Remove a key's value, durably. Return whether it had one."""
        return bool(self._writer.delete([key]))

    def delete_many(self, keys: Iterable[Key]) -> int:
        """Return how many of the keys had a value."""
        return sum(map(self._writer.delete, batched(keys, packets.MOST_IN_BATCH)))

    def get(self, key: Key, *, max_age: float | None = None) -> bytes | None:
        return self.get_many([key], max_age=max_age)[0]

    def get_many(self, keys: Iterable[Key], *, max_age: float | None = None) -> list[bytes | None]:
        return self._reader.gather(keys, max_age, DataFile.read)

    def view(self, key: Key, *, max_age: float | None = None) -> memoryview | None:
        """Return the value as a view that never changes, and outlives maintenance.

        A large one is mapped and not copied, so it keeps its data file on the disk while it lives.
        """
        return self.view_many([key], max_age=max_age)[0]

    def view_many(
        self, keys: Iterable[Key], *, max_age: float | None = None
    ) -> list[memoryview | None]:
        return self._reader.gather(keys, max_age, DataFile.view)

    def query(self, key: Key) -> Entry | None:
        return self.query_many([key])[0]

    def query_many(self, keys: Iterable[Key]) -> list[Entry | None]:
        return self._reader.gather(
            keys, None, lambda file, each: Entry(*each[1:4], file.generation)
        )

    def compact(self, *, expire: float | None = None) -> dict[str, int]:
        """Drop dead values, and those `expire` seconds old or more. Return the new stats."""
        if expire is not None and expire < 0:
            raise UsageError("expire must not be negative")
        age = packets.NO_EXPIRY if expire is None else min(int(expire), packets.NO_EXPIRY - 1)
        return self._writer.command(packets.COMPACT, age)

    def stats(self) -> dict[str, int]:
        return self._writer.command(packets.STATS)
