"""Which blobs the names reach, kept as a count of the links to each."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Collection, Iterator

from blobio.blob import PAGE, Blob
from blobio.errors import BlobioError
from blobio.nodes import Link, read_links
from blobio.store.keys import key_of, udig_of_key

_AT_ONCE = 900  # values in one statement


def retain(
    sql: sqlite3.Connection, open_blob: Callable[[str], Blob], link: Link
) -> Iterator[list[Link]]:
    """Count a link, and those of each node that it is the first to reach. Yield what is counted."""
    links, pending = [link], []
    while True:
        yield links
        nodes = [udig for udig, is_node in links if is_node]
        known = among(sql, nodes, only_nodes=True)
        pending += [udig for udig in nodes if udig not in known]
        sql.executemany(
            "INSERT INTO reached VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET links = links + 1",
            [(key_of(udig), is_node) for udig, is_node in links],
        )
        if not pending:
            return
        links = read_links(open_blob, pending.pop())


def release(sql: sqlite3.Connection, open_blob: Callable[[str], Blob], link: Link) -> None:
    """Subtract a link, and those of each node that nothing reaches any more."""
    links, pending = [link], []
    while True:
        for udig, is_node in links:
            row = key_of(udig), is_node
            where = "WHERE key = ? AND is_node = ?"
            if not sql.execute(f"DELETE FROM reached {where} AND links = 1", row).rowcount:
                sql.execute(f"UPDATE reached SET links = links - 1 {where}", row)
            elif is_node:
                pending.append(udig)
        if not pending:
            return
        try:
            links = read_links(open_blob, node := pending.pop())
        except (BlobioError, OSError):  # what it links to is spared until a recount
            sql.execute("INSERT INTO overcounted VALUES (?)", (key_of(node),))
            links = []


def recount(sql: sqlite3.Connection, open_blob: Callable[[str], Blob]) -> Iterator[list[Link]]:
    sql.execute("DELETE FROM reached")
    sql.execute("DELETE FROM overcounted")
    for key, is_node in sql.execute("SELECT key, is_node FROM versions"):
        yield from retain(sql, open_blob, (udig_of_key(key), bool(is_node)))


def is_overcounted(sql: sqlite3.Connection) -> bool:
    return sql.execute("SELECT 1 FROM overcounted").fetchone() is not None


def among(sql: sqlite3.Connection, udigs: Collection[str], only_nodes: bool = False) -> set[str]:
    """Return those of these blobs that a name reaches."""
    keys, found = [key_of(udig) for udig in udigs], set()
    for start in range(0, len(keys), _AT_ONCE):
        some = keys[start : start + _AT_ONCE]
        query = (
            f"SELECT key FROM reached WHERE key IN ({','.join('?' * len(some))}) AND is_node >= ?"
        )
        found |= {udig_of_key(key) for (key,) in sql.execute(query, [*some, only_nodes])}
    return found


def page(sql: sqlite3.Connection, after: Link | None) -> list[Link]:
    start = (key_of(after[0]), after[1]) if after else (b"", False)
    query = "SELECT key, is_node FROM reached WHERE (key, is_node) > (?, ?) ORDER BY 1, 2 LIMIT ?"
    return [(udig_of_key(key), bool(node)) for key, node in sql.execute(query, (*start, PAGE))]
