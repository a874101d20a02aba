"""What a watcher last posted about each path, and the posts that the broker has yet to confirm."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from blobio.blob import Closing
from blobio.posts import outbox
from blobio.posts.database import open_database
from blobio.posts.message import Message
from blobio.posts.publisher import BATCH

_FOLDER = "d"
_ROUTE = "posts"
_SCHEMA = f"""
    CREATE TABLE entries (
        path TEXT PRIMARY KEY, parent TEXT, inode TEXT, version TEXT
    ) WITHOUT ROWID;
    CREATE INDEX entries_by_parent ON entries (parent);
    CREATE INDEX entries_by_inode ON entries (inode);
    CREATE TABLE clock (id INTEGER PRIMARY KEY CHECK (id = 0), last INTEGER);
    {outbox.SCHEMA}
"""


def version_of(status: os.stat_result) -> str:
    """This changes whenever a new post is due. A device's number may not outlast a reboot."""
    if stat.S_ISDIR(status.st_mode):
        return f"{_FOLDER}{status.st_mode},{status.st_mtime_ns}"
    numbers = status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return "f" + ",".join(map(str, numbers))


def is_folder(version: str) -> bool:
    return version.startswith(_FOLDER)


class Index(Closing):
    """It is a tree: an entry's parent is always a folder in it. An empty `path` keeps no file."""

    def __init__(self, path: str) -> None:
        self._tables = open_database(path, [_SCHEMA], sync_commits=True)
        row = self._tables.execute("SELECT last FROM clock").fetchone()
        self.is_new = row is None
        self._last_stamp: int = row[0] if row else 0

    def close(self) -> None:
        self._tables.close()

    def commit(self) -> None:
        if self._tables.in_transaction or self.is_new:
            self._tables.execute("REPLACE INTO clock VALUES (0, ?)", (self._last_stamp,))
            self._tables.commit()
            self.is_new = False

    def next_stamp(self) -> int:
        """Subscribers obey the newest post, so this never goes back, even if the clock does."""
        self._last_stamp = max(self._last_stamp + 1, time.time_ns())
        return self._last_stamp

    def version(self, path: str) -> str:
        row = self._tables.execute("SELECT version FROM entries WHERE path = ?", (path,)).fetchone()
        return row[0] if row else ""

    def children(self, folder: str) -> dict[str, str]:
        query = "SELECT path, version FROM entries WHERE parent = ?"
        return dict(self._tables.execute(query, (folder,)))

    def subtree(self, path: str) -> Iterator[tuple[str, str]]:
        """Yield all below a path and then the path, with versions. Each must be dropped in turn."""
        query = "SELECT path, version FROM entries WHERE path > ? AND path < ? ORDER BY path DESC"
        span = (f"{path}/", f"{path}0") if path else ("", b"")  # a blob sorts after all text
        while rows := self._tables.execute(f"{query} LIMIT 1000", span).fetchall():
            yield from rows
        if version := self.version(path):
            yield path, version

    def other_names(self, path: str) -> list[str]:
        """Return the hard links to the file that was last seen at a path."""
        query = (
            "SELECT path FROM entries"
            " WHERE inode = (SELECT inode FROM entries WHERE path = ?1) AND path != ?1"
        )
        return [name for (name,) in self._tables.execute(query, (path,))]

    def put(self, path: str, status: os.stat_result) -> None:
        row = path, path.rpartition("/")[0], str(status.st_ino), version_of(status)
        self._tables.execute("REPLACE INTO entries VALUES (?, ?, ?, ?)", row)

    def drop(self, path: str) -> None:
        self._tables.execute("DELETE FROM entries WHERE path = ?", (path,))

    def outdate_all(self) -> None:
        """Keep only whether each entry is a folder, so that all are posted again."""
        self._tables.execute("UPDATE entries SET version = substr(version, 1, 1)")

    def owe(self, messages: Iterable[Message]) -> None:
        for message in messages:
            outbox.add(self._tables, _ROUTE, message)

    def pay(self, publish: Callable[[Sequence[Message]], None]) -> None:
        """Commit first: whatever subscribers may have heard of must be known after a kill."""
        self.commit()
        while outbox.send_oldest(self._tables, _ROUTE, BATCH, publish):
            pass
