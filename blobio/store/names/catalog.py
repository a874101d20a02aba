"""The catalog on a root's own disk."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import time
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from blobio import nodes
from blobio.blob import Blob
from blobio.errors import NoSpace, NotFound
from blobio.names import Catalog, Version, check_expected, check_name, is_evictable, space_of
from blobio.store.keys import key_of, udig_of_key
from blobio.store.names import reach
from blobio.store.names.database import Database
from blobio.store.packs.folder import with_reserve
from blobio.store.places import Places
from blobio.tenure import COLLECTABLE, PRIVATE
from blobio.unix.disk import Descriptor

_COLUMNS = "name, number, key, size, time"
_PAST_ALL = "\U0010ffff"  # it is not printable, so no name has it


def _version(row: Sequence[Any]) -> Version:
    return Version(row[0], row[1], udig_of_key(row[2]), row[3], row[4])


def _latest(sql: sqlite3.Connection, name: str) -> Version | None:
    query = f"SELECT {_COLUMNS} FROM versions WHERE name = ? ORDER BY number DESC LIMIT 1"
    row = sql.execute(query, (name,)).fetchone()
    return row and _version(row)


class LocalCatalog(Catalog):
    """A change holds the store's lock on removals, so no blob goes while it is being named."""

    def __init__(self, store: Places) -> None:
        self._store = store
        self._folder = f"{store.data}/names"
        self._database: Database | None = None

    def close(self) -> None:
        if self._database:
            self._database.close()

    def exists(self) -> bool:
        return os.access(f"{self._folder}/catalog.db", os.F_OK)

    def database(self) -> Database:
        if self._database is None:
            self._store.need_packs()
            self._store.disk.make_folders(self._folder)
            self._database = Database.of(self._folder, self._store.disk)
        return self._database

    def secure(self) -> None:
        """Sync the last change before acting on it: its maker may have died before the sync."""
        path = f"{self._folder}/catalog.db-wal"
        with contextlib.suppress(FileNotFoundError), Descriptor(os.open(path, os.O_RDONLY)) as file:
            self._store.disk.sync_all([file.fd])

    def _select(self, query: str, *values: object) -> list[Any]:
        if not self.exists():  # to ask must not make one
            return []
        with self.database().reading() as sql:
            return sql.execute(query, values).fetchall()

    @contextlib.contextmanager
    def changing(self) -> Iterator[sqlite3.Connection]:
        with self._store.lock_removals(fcntl.LOCK_EX), self.database().writing() as sql:
            yield sql

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        if not self.exists():
            return [None] * len(names)
        with self.database().reading() as sql:
            return [_latest(sql, check_name(name)) for name in names]

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        query = f"SELECT {_COLUMNS} FROM versions WHERE name = ? AND number > ? ORDER BY 2 LIMIT ?"
        return [_version(row) for row in self._select(query, check_name(name), after, limit)]

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        start = f"{check_name(after)}\1" if after else ""
        rows = self._select(
            "SELECT name, max(number), key, size, time FROM versions WHERE name >= ? AND name < ? "
            "GROUP BY name ORDER BY name LIMIT ?",
            max(start, prefix and check_name(prefix)),
            prefix + _PAST_ALL,
            limit,
        )
        return [_version(row) for row in rows]

    def reached_among(self, udigs: Collection[str]) -> frozenset[str]:
        if not self.exists():
            return frozenset()
        with self.database().reading() as sql:
            return frozenset(reach.among(sql, udigs))

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        store, space = self._store, space_of(check_name(name))
        self._require(name, [udig], PRIVATE if space else COLLECTABLE)  # before the root is changed
        with self.changing() as sql:
            check_expected(name, current := _latest(sql, name), expected)
            is_node = not space and nodes.is_node(store.open, udig)
            for links in reach.retain(sql, store.open, (udig, is_node)):
                found = [each for each, _ in links]
                self._require(name, found, PRIVATE if space else COLLECTABLE)
                store.secure_files(found)
            if is_node and reach.among(sql, store.lost()):  # the counts vouch for too much
                for links in nodes.reached(store.open, udig):
                    self._require(name, [each for each, _ in links], COLLECTABLE)
            store.need_packs().sync()
            number, when = like or (1, time.time_ns())
            number = max(number, current.number + 1 if current else 1)
            version = Version(name, number, udig, store.sizes([udig])[0] or 0, when)
            if space:
                self._drop(sql, name, None)
                self._admit(sql, version, quota)
            row = name, number, key_of(udig), version.size, when, is_node
            sql.execute("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?)", row)
        return version

    def _require(self, name: str, udigs: list[str], least: int) -> None:
        self._store.observer.progress()
        for udig, tenure in zip(udigs, self._store.tenures(udigs), strict=True):
            if tenure is None or tenure < least:
                raise NotFound(f"{name!r} was not set: it would reach {udig}, which is not stored")

    def _admit(self, sql: sqlite3.Connection, version: Version, quota: int) -> None:
        space = space_of(version.name)
        if _add_usage(sql, space, 1, version.size) > quota > 0:
            raise NoSpace(f"No space left on device: the space {space} is at its quota")
        if is_evictable(version.name):
            sql.execute("INSERT INTO uses VALUES (?, ?, ?)", (version.name, space, time.time_ns()))

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        if not self.exists():
            check_expected(check_name(name), None, expected)
            return 0

        def drop() -> int:
            with self.changing() as sql:
                check_expected(name, _latest(sql, check_name(name)), expected)
                return self._drop(sql, name, numbers)

        return with_reserve(self._store.need_packs().log.folder, self._store.disk, drop)

    def remove(self, names: Sequence[str]) -> list[Version]:
        if not self.exists():
            return []

        def drop() -> list[Version]:
            with self.changing() as sql:
                found = [_latest(sql, check_name(name)) for name in dict.fromkeys(names)]
                return [each for each in found if each and self._drop(sql, each.name, None)]

        return with_reserve(self._store.need_packs().log.folder, self._store.disk, drop)

    def _drop(self, sql: sqlite3.Connection, name: str, numbers: Sequence[int] | None) -> int:
        count, query = 0, "SELECT number, key, size, is_node FROM versions WHERE name = ?"
        wanted = None if numbers is None else frozenset(numbers)
        for number, key, size, is_node in sql.execute(query, (name,)):
            if wanted is None or number in wanted:
                count += 1
                sql.execute("DELETE FROM versions WHERE name = ? AND number = ?", (name, number))
                reach.release(sql, self._open_node, (udig_of_key(key), bool(is_node)))
                if space := space_of(name):
                    _add_usage(sql, space, -1, -size)
                    sql.execute("DELETE FROM uses WHERE name = ?", (name,))
        return count

    def _open_node(self, udig: str) -> Blob:
        self._store.observer.progress()
        return self._store.open(udig)

    def usage(self, space: str) -> tuple[int, int]:
        rows = self._select("SELECT names, bytes FROM spaces WHERE space = ?", space)
        return (rows[0][0], rows[0][1]) if rows else (0, 0)

    def touch(self, names: Sequence[str]) -> None:
        if self.exists():
            now = time.time_ns()
            with contextlib.suppress(OSError), self.database().writing(False, patience=1000) as sql:
                sql.executemany(
                    "UPDATE uses SET time = ? WHERE name = ?", [(now, n) for n in names]
                )

    def least_used(self, space: str, limit: int) -> list[Version]:
        rows = self._select(
            "SELECT name, number, key, size, versions.time FROM uses JOIN versions USING (name) "
            "WHERE space = ? ORDER BY uses.time LIMIT ?",
            space,
            limit,
        )
        return [_version(row) for row in rows]


def _add_usage(sql: sqlite3.Connection, space: str, names: int, size: int) -> int:
    (total,) = sql.execute(
        "INSERT INTO spaces VALUES (?1, ?2, ?3) "
        "ON CONFLICT DO UPDATE SET names = names + ?2, bytes = bytes + ?3 RETURNING bytes",
        (space, names, size),
    ).fetchall()
    return int(total[0])
