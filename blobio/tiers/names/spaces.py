"""One root's index of the spaces in a bucket, for their quotas and their order of eviction.

It has this root's changes at once, and those of others after the next listing.
"""

from __future__ import annotations

import contextlib
import errno
import sqlite3
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from blobio.errors import NoSpace, Unavailable
from blobio.names import SPACES, Version, is_evictable, space_of
from blobio.tiers.names.history import FOLDER
from blobio.tiers.s3.service import MOST_KEYS, Service
from blobio.unix.parallel import batched

_LIST_EVERY = 30.0
_SCHEMA = """
PRAGMA recursive_triggers = ON;
CREATE TABLE names (
    name TEXT PRIMARY KEY, number INTEGER, udig TEXT, size INTEGER, time INTEGER,
    space TEXT, tag TEXT, used INTEGER, seen REAL
) WITHOUT ROWID;
CREATE INDEX by_use ON names (space, used) WHERE used;
CREATE TABLE totals (space TEXT PRIMARY KEY, names INTEGER, bytes INTEGER);
CREATE TRIGGER added AFTER INSERT ON names WHEN new.number BEGIN
    UPDATE totals SET names = names + 1, bytes = bytes + new.size WHERE space = new.space;
END;
CREATE TRIGGER removed AFTER DELETE ON names WHEN old.number BEGIN
    UPDATE totals SET names = names - 1, bytes = bytes - old.size WHERE space = old.space;
END;
"""


class SpaceIndex:
    """A row's number is 0 if its name has just gone. Its `used` is 0 if it cannot be evicted."""

    def __init__(
        self, s3: Service, read: Callable[[Sequence[str]], Iterator[tuple[str, Version | None]]]
    ) -> None:
        self._s3 = s3
        self._read = read
        self._lock = threading.RLock()
        self._sql = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self._sql.executescript(_SCHEMA)
        self._listing: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
        self._due: dict[str, float] = {}
        self._reserved: Counter[str] = Counter()

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            with self._lock:
                return self._sql.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise OSError(errno.EIO, f"the index of spaces: {error}") from None

    def note(self, name: str, tag: str, version: Version | None, seen: float = 0) -> None:
        """Take in a name's value, unless a newer one is known."""
        if (space := space_of(name)) in self._listing:
            row, seen = version or Version(name, 0, "", 0, 0), seen or time.monotonic()
            self._run(
                "REPLACE INTO names SELECT ?, ?, ?, ?, ?, ?, ?, ?, ? "
                "WHERE NOT EXISTS (SELECT 1 FROM names WHERE name = ?1 AND seen > ?9)",
                *(*row, space, tag, row.time_ns * is_evictable(name), seen),
            )

    def _refresh(self, space: str) -> None:
        """Only the first listing of a space makes others wait."""
        with self._lock:
            self._run("INSERT OR IGNORE INTO totals VALUES (?, 0, 0)", space)
            listing = self._listing[space]
        if listing.acquire(blocking=space not in self._due):
            try:
                if (began := time.monotonic()) >= self._due.get(space, 0):
                    self._list(space, began)
                    self._due[space] = began + max(_LIST_EVERY, 20 * (time.monotonic() - began))
            except Unavailable:
                if space not in self._due:  # else the last listing will do
                    raise
            finally:
                listing.release()

    def _list(self, space: str, began: float) -> None:
        same = "UPDATE names SET seen = max(seen, ?) WHERE name = ? AND tag = ? RETURNING 1"
        entries = self._s3.entries(FOLDER, start=f"{SPACES}{space}/")
        changed = (
            entry.key
            for entry in entries
            if entry.size and not self._run(same, began, entry.key, entry.tag.strip('"'))
        )
        for names in batched(changed, MOST_KEYS):
            for name, (tag, version) in zip(names, self._read(names), strict=True):
                self.note(name, tag, version, began)
        self._run("DELETE FROM names WHERE space = ? AND seen < ?", space, began)

    def usage(self, space: str) -> tuple[int, int]:
        self._refresh(space)
        ((names, size),) = self._run("SELECT names, bytes FROM totals WHERE space = ?", space)
        return names, size

    @contextlib.contextmanager
    def room_for(self, version: Version, quota: int) -> Iterator[None]:
        space, growth = space_of(version.name), 0
        if space and quota:
            self._refresh(space)
            with self._lock:
                ((used,),) = self._run("SELECT bytes FROM totals WHERE space = ?", space)
                replaced = self._run("SELECT size FROM names WHERE name = ?", version.name)
                growth = max(0, version.size - sum(size for (size,) in replaced))
                if growth and used + self._reserved[space] + growth > quota:
                    raise NoSpace(f"No space left on device: the space {space} is at its quota")
                self._reserved[space] += growth
        try:
            yield
        finally:
            with self._lock:
                self._reserved[space] -= growth

    def touch(self, names: Sequence[str]) -> None:
        for name in names:
            self._run("UPDATE names SET used = ? WHERE name = ? AND used", time.time_ns(), name)

    def least_used(self, space: str, limit: int) -> list[Version]:
        self._refresh(space)
        query = (
            "SELECT name, number, udig, size, time FROM names WHERE space = ? AND used "
            "ORDER BY used LIMIT ?"
        )
        return [Version(*row) for row in self._run(query, space, limit)]
