"""What a subscriber remembers across restarts, in a folder that it has to itself."""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterable

from blobio.blob import Closing
from blobio.errors import BlobioError
from blobio.posts.amqp import pack, unpack
from blobio.posts.database import open_database
from blobio.posts.message import Message, without_passwords
from blobio.posts.mirror.job import Job
from blobio.unix.disk import FOLDER, Descriptor, Disk, try_lock, write_all

_ASIDE_ROLL_AT = 16 << 20
_ASIDE_FIELD = 16 << 10
_SCHEMA = """
    CREATE TABLE events (
        stamp TEXT, place TEXT, what TEXT, at REAL, PRIMARY KEY (stamp, place, what)
    ) WITHOUT ROWID;
    CREATE TABLE places (
        place TEXT PRIMARY KEY, fingerprint TEXT, location TEXT, at REAL
    ) WITHOUT ROWID;
    CREATE INDEX places_by_fingerprint ON places (fingerprint);
    CREATE TABLE retries (
        serial INTEGER PRIMARY KEY, stamp TEXT, place TEXT, what TEXT,
        attempts INTEGER, due REAL, message BLOB
    );
    CREATE INDEX retries_by_place ON retries (place, what);
    CREATE INDEX retries_by_due ON retries (due);
    CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, route TEXT, message BLOB);
    CREATE INDEX outbox_by_route ON outbox (route);
    CREATE TABLE bindings (exchange TEXT, topic TEXT, PRIMARY KEY (exchange, topic))
"""


def open_tables(folder: str) -> sqlite3.Connection:
    return open_database(f"{folder}/state.db", _SCHEMA, sync_commits=True)


class State(Closing):
    """Changes are durable once `commit` returns. What is older than `age` is not remembered."""

    def __init__(self, folder: str, age: float) -> None:
        self.folder = folder
        self._age = age
        self._disk = Disk()
        self._disk.make_folders(os.path.dirname(folder))
        if self._disk.make_folder(folder, 0o700):  # a post's URL may hold a password
            self._disk.sync_folder(os.path.dirname(folder))
        self._lock = Descriptor(os.open(folder, FOLDER))
        if not try_lock(self._lock.fd):
            self._lock.close()
            raise BlobioError(f"another subscriber is using {folder}; give this one a --queue")
        self._tables = open_tables(folder)
        self._aside: list[bytes] = []

    def close(self) -> None:
        self._tables.close()
        self._lock.close()

    def commit(self) -> None:
        if self._aside:
            self._save_aside()
        self._tables.commit()

    def recall(self, job: Job, fingerprint: str) -> tuple[bool, str | None, str | None, str | None]:
        """Return if this very post has been handled, the fingerprint and location last noted for
        its place, and the location of any data with its fingerprint."""
        row: tuple[bool, str | None, str | None, str | None] = self._tables.execute(
            "SELECT EXISTS (SELECT 1 FROM events"
            "  WHERE stamp = ?1 AND place = ?2 AND what = ?3 AND at > ?5),"
            " fingerprint, location,"
            " (SELECT location FROM places WHERE fingerprint = ?4 AND at > ?5)"
            " FROM (SELECT 1) LEFT JOIN places ON place = ?2 AND at > ?5",
            (*job.event, fingerprint or None, time.time() - self._age),
        ).fetchone()
        return row

    def remember(self, jobs: list[Job], places: Iterable[tuple[str, str, str]]) -> None:
        """Note the posts as handled, and what each place now holds. Drop the retries outdated."""
        now, run = time.time(), self._tables.executemany
        run("REPLACE INTO events VALUES (?, ?, ?, ?)", [(*job.event, now) for job in jobs])
        run("REPLACE INTO places VALUES (?, ?, ?, ?)", [(*place, now) for place in places])
        if self._tables.execute("SELECT 1 FROM retries").fetchone():
            run(
                "DELETE FROM retries WHERE place = ? AND what = ? AND serial <= ?",
                [(*job.event[1:], job.serial) for job in jobs],
            )
            run(
                "DELETE FROM retries WHERE stamp <= ? AND place = ? AND serial < ?",
                [(*job.event[:2], job.serial) for job in jobs if not job.post.block],
            )

    def forget_old(self) -> None:
        for table in ("events", "places"):
            self._tables.execute(f"DELETE FROM {table} WHERE at <= ?", (time.time() - self._age,))
        self.commit()

    def retry_later(self, job: Job, seconds: float) -> None:
        row = job.serial, *job.event, job.attempts + 1, time.time() + seconds, pack(job.message)
        self._tables.execute("REPLACE INTO retries VALUES (?, ?, ?, ?, ?, ?, ?)", row)

    def due_retries(self, count: int, skipped: set[int]) -> list[tuple[int, int, Message]]:
        """Return the serial, the attempts so far and the message of each."""
        rows = self._tables.execute(
            "SELECT serial, attempts, message FROM retries WHERE due <= ? ORDER BY due LIMIT ?",
            (time.time(), count + len(skipped)),
        ).fetchall()
        due = [row for row in rows if row[0] not in skipped][:count]
        return [(serial, attempts, unpack(packed)) for serial, attempts, packed in sorted(due)]

    def is_owed(self, serial: int) -> bool:
        query = "SELECT 1 FROM retries WHERE serial = ?"
        return bool(self._tables.execute(query, (serial,)).fetchone())

    def drop_retry(self, serial: int) -> None:
        self._tables.execute("DELETE FROM retries WHERE serial = ?", (serial,))

    def send(self, route: str, message: Message) -> None:
        self._tables.execute("INSERT INTO outbox VALUES (NULL, ?, ?)", (route, pack(message)))

    def bindings(self) -> set[tuple[str, str]]:
        return set(self._tables.execute("SELECT exchange, topic FROM bindings"))

    def set_bindings(self, bindings: set[tuple[str, str]]) -> None:
        self._tables.execute("DELETE FROM bindings")
        self._tables.executemany("INSERT INTO bindings VALUES (?, ?)", bindings)
        self.commit()

    def set_aside(self, message: Message, reason: str) -> None:
        def text(value: object) -> str:
            if isinstance(value, bytes):
                value = value[:_ASIDE_FIELD].decode(errors="backslashreplace")
            return without_passwords(str(value)[:_ASIDE_FIELD])

        entry = {
            "time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
            "reason": text(reason),
            "topic": message.topic,
            "headers": {text(name): text(value) for name, value in message.headers.items()},
            "body": text(message.body),
        }
        self._aside.append(json.dumps(entry).encode() + b"\n")

    def _save_aside(self) -> None:
        path = f"{self.folder}/set-aside.jsonl"
        if os.path.exists(path) and os.path.getsize(path) > _ASIDE_ROLL_AT:
            os.rename(path, f"{path}.1")
        with Descriptor(self._disk.create(path, os.O_WRONLY | os.O_APPEND)) as file:
            write_all(file.fd, b"".join(self._aside))
            self._disk.sync_all([file.fd, self._lock.fd])
        self._aside.clear()
