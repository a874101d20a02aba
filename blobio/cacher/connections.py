"""A client's conversations with the cacher: lookups that end in checked values, and changes."""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from blobio.blob import Closing
from blobio.cacher import packets
from blobio.cacher.data_file import DataFile, Found
from blobio.cacher.packets import COMMAND, COUNT, ENTRY, GENERATION, PLACE, Fields, hash_key
from blobio.cacher.pool import ATTEMPTS, Pool
from blobio.errors import BlobioError, Refused, Unavailable, refusal
from blobio.transport.connection import Connection
from blobio.unix.disk import read_span
from blobio.unix.parallel import batched

Key = bytes | str
Value = bytes | bytearray | memoryview
Result = TypeVar("Result")

ABSENT = bytes(packets.VERSION.size).hex()  # the tag of a key that has no value
_PART = 128  # keys in one lookup
_AHEAD = 16 * _PART


def _nothing() -> None:
    pass


class Reader(Closing):
    """Between calls it holds no data file, so one that maintenance removes is really freed.

    `progress` is called now and then during long work.
    """

    def __init__(
        self, root: str, timeout: float | None, progress: Callable[[], None] = _nothing
    ) -> None:
        self._root = root
        self._progress = progress
        self._pool = Pool(root, timeout, packets.ENTRIES, fallback=packets.LOOKUP)
        self._writer = Writer(root, timeout, progress)

    def open(self, key: Key, max_age: float | None = None) -> Found | None:
        """Return a value that has passed its check, in bounded memory. Close it after use."""
        return self.gather([key], max_age, lambda file, each: file.open(each, self._progress))[0]

    def gather(
        self,
        keys: Iterable[Key],
        max_age: float | None,
        fetch: Callable[[DataFile, Fields], Result | None],
    ) -> list[Result | None]:
        """Fetch the value of each key that has one. `fetch` returns None if it is damaged."""
        wanted, oldest = list(keys), _oldest_time(max_age)
        found: list[Result | None] = []
        damaged: list[bytes] = []

        def talk(connection: Connection, name: str) -> None:
            """A second attempt goes on from what is found."""
            file = None
            for generation, entries in _look_up(connection, name, wanted[len(found) :]):
                if file is None or file.generation != generation:
                    try:
                        file = DataFile(self._root, generation, damaged)
                    except FileNotFoundError:  # maintenance has just ended, or the file is lost
                        raise _FileGone from None
                found.extend([fetch(file, each) if each[1] >= oldest else None for each in entries])

        for attempt in range(ATTEMPTS):
            try:
                self._pool.converse(talk)
            except _FileGone:
                if attempt:
                    self._report([])
                continue
            for some in batched(damaged, packets.MOST_IN_BATCH):
                self._report(some)
            return found
        raise Unavailable(f"the cacher's data file under {self._root} is missing; restart biod")

    def _report(self, damaged: list[bytes]) -> None:
        """The server looks for itself, and counts and drops what is damaged."""
        with contextlib.suppress(BlobioError):
            self._writer.send(COMMAND.pack(packets.CHECK, len(damaged)) + b"".join(damaged))

    def close(self) -> None:
        self._pool.close()
        self._writer.close()


class _FileGone(Exception):
    pass


def _look_up(
    connection: Connection, name: str, keys: Sequence[Key]
) -> Iterator[tuple[int, Iterable[Fields]]]:
    """Yield the answers in parts, each with its generation. The server works on ahead meanwhile."""
    form = ENTRY if name == packets.ENTRIES else PLACE
    for window in range(0, len(keys), _AHEAD):
        parts = []
        for start in range(window, min(len(keys), window + _AHEAD), _PART):
            parts.append(asked := list(map(hash_key, keys[start : start + _PART])))
            connection.write(COUNT.pack(len(asked)) + b"".join(asked))
        for asked in parts:
            answer = connection.read_exactly(GENERATION.size + form.size * len(asked))
            entries: Iterable[Any] = form.iter_unpack(answer[GENERATION.size :])
            if form is PLACE:  # an earlier release's server has no checksums
                pairs = zip(asked, entries, strict=True)
                entries = [(key, *place, packets.UNCHECKED, 0) for key, place in pairs]
            yield GENERATION.unpack_from(answer)[0], entries


class Changed(Refused):
    """The key's value no longer has the tag that a change was conditional on."""


class Writer(Closing):
    """With `if_tag`, the tag of a Found or ABSENT, a change of one key may raise Changed."""

    def __init__(
        self, root: str, timeout: float | None, progress: Callable[[], None] = _nothing
    ) -> None:
        self._pool = Pool(root, timeout, packets.BATCH)
        self._progress = progress

    def write(self, items: Sequence[tuple[Key, Value]], if_tag: str | None = None) -> None:
        views = [memoryview(value).cast("B") for _, value in items]
        head = _write_head([(key, len(view)) for (key, _), view in zip(items, views, strict=True)])
        body = views if len(views) == 1 else [b"".join(views)]
        self.send(_condition(items[0][0], if_tag) + head, lambda: body)

    def write_file(
        self,
        key: Key,
        fd: int,
        size: int,
        before_end: Callable[[], None] = _nothing,
        if_tag: str | None = None,
    ) -> None:
        def chunks() -> Iterator[bytes]:
            left = size
            for chunk in read_span(fd, 0, size):
                self._progress()
                if not (left := left - len(chunk)):
                    before_end()
                yield chunk

        self.send(_condition(key, if_tag) + _write_head([(key, size)]), chunks)

    def delete(self, keys: Sequence[Key], if_tag: str | None = None) -> int:
        """Return how many of the keys had a value."""
        head = COMMAND.pack(packets.DELETE, len(keys)) + b"".join(map(hash_key, keys))
        return int(self.send(_condition(keys[0], if_tag) + head))

    def command(self, operation: int, argument: int = 0) -> dict[str, int]:
        return dict(json.loads(self.send(COMMAND.pack(operation, argument))))

    def send(self, head: bytes, body: Callable[[], Iterable[bytes | memoryview]] = tuple) -> str:
        """Return the text of the outcome."""

        def talk(connection: Connection, _: str) -> str:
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
                    raise Changed(text) if errno == packets.OTHER_VERSION else refusal(errno, text)
                self._progress()

        return self._pool.converse(talk)

    def close(self) -> None:
        self._pool.close()


def _condition(key: Key, tag: str | None) -> bytes:
    return b"" if tag is None else COMMAND.pack(packets.IF, 0) + hash_key(key) + bytes.fromhex(tag)


def _write_head(sizes: Sequence[tuple[Key, int]]) -> bytes:
    return COMMAND.pack(packets.WRITE, len(sizes)) + b"".join(
        packets.SIZED_KEY.pack(hash_key(key), size) for key, size in sizes
    )


def _oldest_time(max_age: float | None) -> float:
    """An entry's time is in whole seconds, and is 0 for a key that is not there."""
    return 1 if max_age is None else max(1, int(time.time()) - max_age)
