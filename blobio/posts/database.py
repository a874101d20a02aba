"""The SQLite files in which the announcer, the watcher and the subscriber keep their place."""

from __future__ import annotations

import hashlib
import os
import sqlite3
from collections.abc import Sequence

from blobio.errors import BlobioError
from blobio.unix.disk import FOLDER, Descriptor, Disk, try_lock

_BUSY_SECONDS = 60.0


def open_database(path: str, migrations: Sequence[str], sync_commits: bool) -> sqlite3.Connection:
    """A file's version is the number of `migrations` that it has had; the first is the schema.

    Without `sync_commits`, a power cut may undo the last transactions, each as a whole.
    """
    try:
        database = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level="IMMEDIATE")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > len(migrations):
            raise BlobioError(f"{path} was written by a later release; upgrade blobio")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute(f"PRAGMA synchronous = {'FULL' if sync_commits else 'NORMAL'}")
        if script := ";".join(migrations[version:]):
            database.executescript(
                f"BEGIN; {script}; PRAGMA user_version = {len(migrations)}; COMMIT"
            )
    except sqlite3.Error as error:
        raise BlobioError(f"{path}: {error}") from None
    return database


def tag_of(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]


def default_state_folder(command: str, *facts: object) -> str:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return f"{home}/blobio/{command}/{tag_of(*facts)}"


def lock_state_folder(folder: str, user: str) -> Descriptor:
    """Make the folder if need be, and have it to ourselves until the result is closed."""
    disk = Disk()
    disk.make_folders(os.path.dirname(folder))
    if disk.make_folder(folder, 0o700):  # a post's URL may hold a password
        disk.sync_folder(os.path.dirname(folder))
    lock = Descriptor(os.open(folder, FOLDER))
    if not try_lock(lock.fd):
        lock.close()
        raise BlobioError(f"another {user} is using {folder}; give this one its own --state")
    return lock
