"""data/names/catalog.db, an SQLite database."""

from __future__ import annotations

import contextlib
import errno
import os
import sqlite3
from collections.abc import Iterator

from blobio.unix.disk import Disk
from blobio.unix.handles import Handle

_SCHEMA = """
BEGIN IMMEDIATE;
CREATE TABLE versions (
    name TEXT, number INTEGER, key BLOB, size INTEGER, time INTEGER, is_node INTEGER,
    PRIMARY KEY (name, number)
) WITHOUT ROWID;
-- How many versions, and nodes that are themselves in here, link to each blob.
CREATE TABLE reached (
    key BLOB, is_node INTEGER, links INTEGER, PRIMARY KEY (key, is_node)
) WITHOUT ROWID;
-- It has a row if the links of an unreadable node could not be subtracted.
CREATE TABLE overcounted (key BLOB);
CREATE TABLE spaces (
    space TEXT PRIMARY KEY, names INTEGER, bytes INTEGER
) WITHOUT ROWID;
CREATE TABLE uses (name TEXT PRIMARY KEY, space TEXT, time INTEGER) WITHOUT ROWID;
CREATE INDEX uses_by_time ON uses (space, time);
PRAGMA user_version = 1;
COMMIT;
"""
_PATIENCE = 30_000  # milliseconds; writers queue for a lock of ours first, so this is seldom used
_CACHE = 16 << 10  # KiB


class Database(Handle):
    def __init__(self, folder: str, disk: Disk) -> None:
        super().__init__(folder, disk)
        self._connection: sqlite3.Connection | None = None

    def close(self) -> None:
        with self.mutex:
            if self._connection:
                self._connection.close()
            self._connection = None

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self.mutex:
            try:
                self._connection = self._connection or self._connect()
                yield self._connection
            except sqlite3.Error as error:
                is_full = getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
                code = errno.ENOSPC if is_full else errno.EIO
                raise OSError(code, f"the catalog of names: {error}") from None

    @contextlib.contextmanager
    def writing(self, sync: bool = True, patience: int = _PATIENCE) -> Iterator[sqlite3.Connection]:
        """A transaction. Without `sync` a power cut may undo it, but cannot harm the database."""
        with self.reading() as sql:
            sql.execute(f"PRAGMA synchronous = {'FULL' if sync and self.disk.sync else 'NORMAL'}")
            sql.execute(f"PRAGMA busy_timeout = {patience}")
            try:
                sql.execute("BEGIN IMMEDIATE")
                yield sql
                sql.execute("COMMIT")
            finally:
                sql.rollback()
                sql.execute(f"PRAGMA busy_timeout = {_PATIENCE}")

    def _connect(self) -> sqlite3.Connection:
        path = f"{self.folder}/catalog.db"
        if not os.access(self.folder, os.W_OK, effective_ids=True):
            from urllib.parse import quote

            # Without the right to make the files of a journal, read as if there could be none.
            mode = "mode=ro" if os.path.exists(f"{path}-wal") else "immutable=1"
            uri = f"file:{quote(os.fsencode(path))}?{mode}"
            return sqlite3.connect(uri, uri=True, check_same_thread=False)
        if not os.path.exists(path):
            self._create(path)
        sql = sqlite3.connect(
            path, timeout=_PATIENCE / 1000, isolation_level=None, check_same_thread=False
        )
        sql.execute(f"PRAGMA cache_size = -{_CACHE}")
        sql.execute("PRAGMA journal_size_limit = 1048576")
        return sql

    def _create(self, path: str) -> None:
        """Make it whole under another name, since several processes may be at it."""
        draft = f"{path}.{os.urandom(4).hex()}.part"
        os.close(self.disk.create(draft))
        try:
            with contextlib.closing(sqlite3.connect(draft, isolation_level=None)) as sql:
                sql.executescript(_SCHEMA)
                sql.execute("PRAGMA journal_mode = WAL")
            with contextlib.suppress(FileExistsError):
                os.link(draft, path)
            Disk().sync_folder(self.folder)
        finally:
            os.unlink(draft)
