"""What a subscriber remembers across restarts, in a folder that it has to itself."""

from __future__ import annotations

import json
import os
import sqlite3
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from blobio.blob import Closing
from blobio.posts import outbox
from blobio.posts.amqp import pack, unpack
from blobio.posts.database import lock_state_folder, open_database
from blobio.posts.message import Message, without_passwords
from blobio.posts.mirror.job import Job
from blobio.posts.mirror.record import NO_RECORD, Record, stamps_after
from blobio.posts.post import FOLDER, REMOVED, Post, folders_above
from blobio.unix.disk import Descriptor, Disk, write_all

Event = tuple[str, str, str]

_ASIDE_ROLL_AT = 16 << 20
_ASIDE_FIELD = 16 << 10
_SCHEMA = f"""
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
    {outbox.SCHEMA};
    CREATE TABLE bindings (exchange TEXT, topic TEXT, PRIMARY KEY (exchange, topic))
"""
# A subscriber that has bound a queue already keeps that queue's name.
_ORDER_BY_STAMP = f"""
    ALTER TABLE places ADD stamp TEXT DEFAULT '';
    ALTER TABLE places ADD mode TEXT DEFAULT '';
    ALTER TABLE places ADD mtime TEXT DEFAULT '';
    ALTER TABLE places ADD source TEXT DEFAULT '';
    ALTER TABLE places ADD name TEXT DEFAULT '';
    CREATE INDEX events_by_place ON events (place, what);
    UPDATE places SET stamp = coalesce(
        (SELECT max(stamp) FROM events WHERE place = places.place AND what = fingerprint), ''
    );
    DROP INDEX events_by_place;
    UPDATE places SET fingerprint = '{REMOVED}' WHERE fingerprint = 'r,';
    ALTER TABLE retries ADD since REAL;
    UPDATE retries SET since = serial / 1e9;
    CREATE TABLE identity AS
        SELECT iif(EXISTS (SELECT 1 FROM bindings), '', '.' || lower(hex(randomblob(6)))) AS suffix
"""
_RECORD = ", ".join(Record._fields)


def open_tables(folder: str) -> sqlite3.Connection:
    return open_database(f"{folder}/state.db", [_SCHEMA, _ORDER_BY_STAMP], sync_commits=True)


class Retry(NamedTuple):
    serial: int
    attempts: int
    since: float
    message: Message


class State(Closing):
    """Changes are durable once `commit` returns.

    Fingerprints count for `winnow_age`, and the order of posts for `memory`.
    """

    def __init__(self, folder: str, winnow_age: float, memory: float) -> None:
        self.folder = folder
        self._winnow_age = winnow_age
        self._memory = max(memory, winnow_age)
        self._disk = Disk()
        self._lock = lock_state_folder(folder, "subscriber")
        self._tables = open_tables(folder)
        self._aside: list[bytes] = []
        self._sure_folders: set[str] = set()  # until the next write; a batch's files share a few

    def close(self) -> None:
        self._tables.close()
        self._lock.close()

    def commit(self) -> None:
        self._sure_folders.clear()
        if self._aside:
            self._save_aside()
        self._tables.commit()

    def queue_suffix(self) -> str:
        """Strangers may share a login, a host name and a path, but not this."""
        return str(self._tables.execute("SELECT suffix FROM identity").fetchone()[0])

    def recall(self, event: Event) -> tuple[Record, bool]:
        """Return the record of a post's place, and whether this very post has been handled."""
        is_seen, *record = self._tables.execute(
            "SELECT EXISTS (SELECT 1 FROM events WHERE stamp = ?1 AND place = ?2 AND what = ?3),"
            f" {_RECORD} FROM (SELECT 1) LEFT JOIN places ON place = ?2",
            event,
        ).fetchone()
        return NO_RECORD if record[0] is None else Record(*record), bool(is_seen)

    def recent(self, place: str) -> Record:
        query = f"SELECT {_RECORD} FROM places WHERE place = ? AND at > ?"
        row = self._tables.execute(query, (place, time.time() - self._winnow_age)).fetchone()
        return Record(*row) if row else NO_RECORD

    def twin(self, fingerprint: str) -> str:
        """Return a location that had this data lately."""
        query = "SELECT location FROM places WHERE fingerprint = ? AND at > ? LIMIT 1"
        row = self._tables.execute(query, (fingerprint, time.time() - self._winnow_age)).fetchone()
        return row[0] if row else ""

    def files_above(self, place: str) -> dict[str, Record]:
        """Return the records by which a folder of this path is not a folder, or not there."""
        found = {}
        query = f"SELECT {_RECORD} FROM places WHERE place = ? AND fingerprint != '{FOLDER}'"
        for folder in folders_above(place):
            if folder in self._sure_folders:
                continue
            if row := self._tables.execute(query, (folder,)).fetchone():
                found[folder] = Record(*row)
            else:
                self._sure_folders.add(folder)
        return found

    def has_newer_below(self, place: str, post: Post) -> bool:
        query = (
            "SELECT 1 FROM places WHERE place > ? AND place < ? AND stamp > ? AND stamp <= ?"
            f" AND fingerprint != '{REMOVED}'"
        )
        span = f"{place}/", f"{place}0", *stamps_after(post)
        return bool(self._tables.execute(query, span).fetchone())

    def has_newer_event(self, job: Job) -> bool:
        query = "SELECT 1 FROM events WHERE stamp > ? AND place = ?"
        return bool(self._tables.execute(query, job.event[:2]).fetchone())

    def folder_times(self, folders: Iterable[str]) -> dict[str, str]:
        query = f"SELECT mtime FROM places WHERE place = ? AND fingerprint = '{FOLDER}'"
        rows = ((each, self._tables.execute(query, (each,)).fetchone()) for each in folders)
        return {folder: row[0] for folder, row in rows if row and row[0]}

    def remember(self, events: Iterable[Event], records: Iterable[tuple[str, Record]]) -> None:
        self._sure_folders.clear()
        now, run = time.time(), self._tables.executemany
        run("REPLACE INTO events VALUES (?, ?, ?, ?)", [(*event, now) for event in events])
        run(
            f"REPLACE INTO places (place, at, {_RECORD}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [(place, now, *record) for place, record in records],
        )

    def restamp(self, place: str, stamp: str) -> None:
        self._tables.execute("UPDATE places SET stamp = ? WHERE place = ?", (stamp, place))

    def doubt(self, places: Sequence[str]) -> None:
        """Let no post for these places pass for a duplicate."""
        query = "UPDATE places SET fingerprint = '' WHERE place = ?"
        self._tables.executemany(query, [(place,) for place in places])

    def forget_old(self) -> None:
        """A folder's time is kept, since it must be put back after each change in the folder."""
        limit = (time.time() - self._memory,)
        self._tables.execute("DELETE FROM events WHERE at <= ?", limit)
        self._tables.execute(
            f"DELETE FROM places WHERE at <= ? AND (fingerprint != '{FOLDER}' OR mtime = '')", limit
        )
        self.commit()

    def drop_outdated_retries(self, jobs: list[Job]) -> None:
        """Of two posts with one time, the later to arrive is the newer."""
        if self._tables.execute("SELECT 1 FROM retries").fetchone():
            self._tables.executemany(
                "DELETE FROM retries WHERE place = ?2 AND (stamp, serial) <= (?1, ?3)",
                [(*job.event[:2], job.serial) for job in jobs if not job.post.block],
            )
            self._tables.executemany(
                "DELETE FROM retries WHERE place = ? AND what = ?",
                [job.event[1:] for job in jobs if job.post.block or job.assembly],
            )

    def retry_later(self, job: Job, retry: Retry, seconds: float) -> None:
        due, packed = time.time() + seconds, pack(retry.message)
        row = retry.serial, *job.event, retry.attempts, due, packed, retry.since
        self._tables.execute("REPLACE INTO retries VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def due_retries(self, count: int, skipped: set[int]) -> list[Retry]:
        rows = self._tables.execute(
            "SELECT serial, attempts, since, message FROM retries"
            " WHERE due <= ? ORDER BY due LIMIT ?",
            (time.time(), count + len(skipped)),
        ).fetchall()
        due = [row for row in rows if row[0] not in skipped][:count]
        return [Retry(row[0], row[1], row[2], unpack(row[3])) for row in sorted(due)]

    def has_retry(self, place: str) -> bool:
        query = "SELECT 1 FROM retries WHERE place = ?"
        return bool(self._tables.execute(query, (place,)).fetchone())

    def is_owed(self, serial: int) -> bool:
        query = "SELECT 1 FROM retries WHERE serial = ?"
        return bool(self._tables.execute(query, (serial,)).fetchone())

    def drop_retry(self, serial: int) -> None:
        self._tables.execute("DELETE FROM retries WHERE serial = ?", (serial,))

    def send(self, route: str, message: Message) -> None:
        outbox.add(self._tables, route, message)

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
