"""Collections that grow with a folder, and so move to a temporary file."""

from __future__ import annotations

import itertools
import marshal
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from blobio.blob import Closing
from blobio.errors import BlobioError

if TYPE_CHECKING:
    import sqlite3

_SORTED_IN_MEMORY = 20_000


class DiskMap(Closing):
    """Plain values by key. Nothing is opened until it is used."""

    def __init__(self) -> None:
        self._sql: sqlite3.Connection | None = None

    def _run(self, query: str, *values: bytes) -> list[Any]:
        import sqlite3

        try:
            if self._sql is None:
                self._sql = sqlite3.connect("")
                self._sql.execute("CREATE TABLE map (key PRIMARY KEY, value) WITHOUT ROWID")
            return self._sql.execute(query, values).fetchall()
        except sqlite3.OperationalError as error:
            raise BlobioError(f"cannot use a temporary file: {error}; set $TMPDIR") from None

    def get(self, key: bytes) -> Any:
        rows = self._run("SELECT value FROM map WHERE key = ?", key)
        return marshal.loads(rows[0][0]) if rows else None

    def put(self, key: bytes, value: Any = None) -> None:
        self._run("REPLACE INTO map VALUES (?, ?)", key, marshal.dumps(value))

    def in_order(self) -> Iterator[bytes]:
        rows = [(b"",)]
        query = "SELECT key FROM map WHERE key > ? ORDER BY key LIMIT 1000"
        while rows := self._run(query, rows[-1][0]):
            yield from (key for (key,) in rows)

    def close(self) -> None:
        if self._sql:
            self._sql.close()


def sorted_names(folder: int) -> Iterator[str]:
    """Read a folder now, and return its names in the order of their bytes."""
    with os.scandir(folder) as listing:
        names = [each.name for each in itertools.islice(listing, _SORTED_IN_MEMORY)]
        if len(names) < _SORTED_IN_MEMORY:
            names.sort(key=None if "".join(names).isascii() else os.fsencode)
            return iter(names)
        spilled = DiskMap()
        for name in itertools.chain(names, (each.name for each in listing)):
            spilled.put(os.fsencode(name))
    return _drained(spilled)


def _drained(spilled: DiskMap) -> Iterator[str]:
    with spilled:
        yield from map(os.fsdecode, spilled.in_order())
