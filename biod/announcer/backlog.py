"""spool/announcer.db: the cursor, the posts that are owed, and the blobs lately announced."""

from __future__ import annotations

import time
from collections.abc import Iterable
from typing import NamedTuple

from biod.announcer.trail import Cursor
from blobio.blob import Closing
from blobio.posts.database import open_database

_REMEMBER = 7 * 86400
_RETRY_AFTER = 10.0
_RECORD_LAG = 300.0  # the longest that a stored blob is thought to wait for its record
_SCHEMA = """
    CREATE TABLE cursor (id INTEGER PRIMARY KEY CHECK (id = 0), head BLOB, offset INTEGER, at REAL);
    CREATE TABLE running (since REAL);
    CREATE TABLE owed (id INTEGER PRIMARY KEY, udig TEXT, is_removal INTEGER, due REAL);
    CREATE TABLE announced (udig TEXT PRIMARY KEY, at REAL) WITHOUT ROWID;
    CREATE INDEX announced_by_age ON announced (at)
"""


class Owed(NamedTuple):
    id: int
    udig: str
    is_removal: bool


class Backlog(Closing):
    """Commits are not synced: what a power cut undoes is read from the records again."""

    def __init__(self, path: str) -> None:
        self._database = open_database(path, [_SCHEMA], sync_commits=False)

    def close(self) -> None:
        self._database.close()

    def cursor(self) -> Cursor | None:
        row = self._database.execute("SELECT head, offset FROM cursor").fetchone()
        return Cursor(*row) if row else None

    def unsure_since(self) -> float | None:
        """If the last run crashed, return the time from which blobs may lack their records."""
        query = "SELECT max(since, at - ?) FROM running, cursor"
        row = self._database.execute(query, (_RECORD_LAG,)).fetchone()
        return row[0] if row else None

    def mark_running(self, since: float) -> None:
        with self._database as database:
            if not database.execute("SELECT 1 FROM running").fetchone():
                database.execute("INSERT INTO running VALUES (?)", (since,))
        self._database.execute("PRAGMA wal_checkpoint")  # which syncs

    def mark_stopped(self) -> None:
        with self._database as database:
            database.execute("DELETE FROM running")

    def add(self, changes: Iterable[tuple[str, bool]], cursor: Cursor) -> None:
        """Owe a post for each udig, or its removal, and move the cursor past their records."""
        with self._database as database:
            database.executemany("INSERT INTO owed VALUES (NULL, ?, ?, 0)", changes)
            database.execute("REPLACE INTO cursor VALUES (0, ?, ?, ?)", (*cursor, time.time()))

    def oldest(self, count: int) -> list[Owed]:
        query = "SELECT id, udig, is_removal FROM owed WHERE due <= ? ORDER BY id LIMIT ?"
        return [Owed(*row) for row in self._database.execute(query, (time.time(), count))]

    def is_announced(self, udig: str) -> bool:
        query = "SELECT 1 FROM announced WHERE udig = ? AND at > ?"
        return bool(self._database.execute(query, (udig, time.time() - _REMEMBER)).fetchone())

    def announced_after(self, udig: str, count: int) -> list[str]:
        """Return, in order, the next blobs whose last post said that they were here."""
        query = (
            "SELECT udig FROM announced WHERE udig > ? AND udig NOT IN (SELECT udig FROM owed)"
            " ORDER BY udig LIMIT ?"
        )
        return [row[0] for row in self._database.execute(query, (udig, count))]

    def postpone(self, owed: Owed) -> None:
        with self._database as database:
            due = time.time() + _RETRY_AFTER
            database.execute("UPDATE owed SET due = ? WHERE id = ?", (due, owed.id))

    def settle(self, paid: Iterable[Owed], is_present: dict[str, bool]) -> None:
        """Note what the broker has confirmed, and what its last word on each blob was."""
        now = time.time()
        with self._database as database:
            database.executemany("DELETE FROM owed WHERE id = ?", ((owed.id,) for owed in paid))
            for udig, is_there in is_present.items():
                if is_there:
                    database.execute("REPLACE INTO announced VALUES (?, ?)", (udig, now))
                else:
                    database.execute("DELETE FROM announced WHERE udig = ?", (udig,))
            database.execute("DELETE FROM announced WHERE at < ?", (now - _REMEMBER,))
