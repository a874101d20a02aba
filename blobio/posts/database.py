"""The SQLite files in which the announcer and the subscriber keep their place."""

from __future__ import annotations

import sqlite3

from blobio.errors import BlobioError

_VERSION = 1
_BUSY_SECONDS = 60.0


def open_database(path: str, schema: str, sync_commits: bool) -> sqlite3.Connection:
    """Without `sync_commits`, a power cut may undo the last transactions, each as a whole."""
    try:
        database = sqlite3.connect(path, _BUSY_SECONDS, isolation_level="IMMEDIATE")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > _VERSION:
            raise BlobioError(f"{path} was written by a later release; upgrade blobio")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA synchronous = {'FULL' if sync_commits else 'NORMAL'}")
        if not version:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = {_VERSION}; COMMIT")
    except sqlite3.Error as error:
        raise BlobioError(f"{path}: {error}") from None
    return database
