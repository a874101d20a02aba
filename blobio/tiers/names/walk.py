"""Following links from node to node, with what has been met kept on disk."""

from __future__ import annotations

import contextlib
import errno
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence

from blobio.blob import SMALL, Blob
from blobio.errors import Refused, UsageError, VerificationError
from blobio.nodes import Link, read_links
from blobio.tiers.bucket import Bucket

NEW, OLD = 0, 1
_AT_ONCE = 256


@contextlib.contextmanager
def scratch_database(schema: str) -> Iterator[sqlite3.Connection]:
    """An unnamed database lives in a temporary file, so memory does not grow with it."""
    try:
        with contextlib.closing(sqlite3.connect("")) as sql:
            sql.executescript(schema)
            yield sql
    except sqlite3.Error as error:
        raise OSError(errno.EIO, f"a temporary database: {error}") from None


class Walk:
    """Finds what the NEW links reach. It need not enter a node that the OLD ones reach too."""

    SCHEMA = """
    CREATE TABLE links (
        side INTEGER, udig TEXT, is_node INTEGER, depth INTEGER, PRIMARY KEY (side, udig, is_node)
    ) WITHOUT ROWID;
    CREATE INDEX nodes ON links (side, depth, udig) WHERE is_node;
    """
    _ON_ONE_SIDE = (
        "NOT EXISTS (SELECT 1 FROM links AS other WHERE other.side = 1 - links.side "
        "AND other.udig = links.udig AND other.is_node >= links.is_node)"
    )

    def __init__(
        self, sql: sqlite3.Connection, bucket: Bucket, find: Callable[[str], Blob | None]
    ) -> None:
        self._sql = sql
        self._bucket = bucket
        self._find = find

    def add(self, links: Iterable[Link], side: int = NEW, depth: int = 0) -> None:
        rows = ((side, udig, is_node, depth) for udig, is_node in links)
        self._sql.executemany("INSERT OR IGNORE INTO links VALUES (?, ?, ?, ?)", rows)

    def run(self, tick: Callable[[], None] = lambda: None) -> None:
        """Raise if a node that only the NEW links reach cannot be read."""
        depth = 0
        while True:
            with contextlib.suppress(Refused, UsageError, VerificationError):  # it only saves work
                self._descend(OLD, depth, tick)
            if not self._descend(NEW, depth, tick):
                return
            depth += 1

    def _descend(self, side: int, depth: int, tick: Callable[[], None]) -> bool:
        query = (
            "SELECT udig FROM links INDEXED BY nodes WHERE is_node AND side = ? AND depth = ? "
            f"AND udig > ? AND {self._ON_ONE_SIDE} ORDER BY udig LIMIT {_AT_ONCE}"
        )
        after = ""
        while nodes := [udig for (udig,) in self._sql.execute(query, (side, depth, after))]:
            for links in self._read(nodes):
                self.add(links, side, depth + 1)
                tick()
            after = nodes[-1]
        return bool(after)

    def _read(self, nodes: Sequence[str]) -> Iterator[list[Link]]:
        elsewhere = []
        for udig in nodes:
            if (blob := self._find(udig)) is None:
                elsewhere.append(udig)
            else:
                yield _links_of(blob)
        for at, blob in enumerate(self._bucket.gather(elsewhere, 2 * SMALL * _AT_ONCE)):
            yield _links_of(blob or self._bucket.open(elsewhere[at]))

    def pages(self, limit: int) -> Iterator[list[str]]:
        """Yield, in order, the udigs that the NEW links reach and the OLD are not known to."""
        query = (
            f"SELECT DISTINCT udig FROM links WHERE side = {NEW} AND udig > ? "
            f"AND {self._ON_ONE_SIDE} ORDER BY udig LIMIT {limit}"
        )
        after = ""
        while page := [udig for (udig,) in self._sql.execute(query, (after,))]:
            yield page
            after = page[-1]

    def __contains__(self, udig: str) -> bool:
        query = f"SELECT 1 FROM links WHERE side = {NEW} AND udig = ?"
        return self._sql.execute(query, (udig,)).fetchone() is not None


def _links_of(blob: Blob) -> list[Link]:
    return read_links(lambda _: blob, blob.udig)
