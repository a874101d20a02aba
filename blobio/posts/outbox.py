"""Messages that are written in the same transaction as their cause, and sent after it."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Sequence

from blobio.posts.amqp import pack, unpack
from blobio.posts.message import Message

SCHEMA = """
    CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, route TEXT, message BLOB);
    CREATE INDEX outbox_by_route ON outbox (route)
"""


def add(tables: sqlite3.Connection, route: str, message: Message) -> None:
    tables.execute("INSERT INTO outbox VALUES (NULL, ?, ?)", (route, pack(message)))


def send_oldest(
    tables: sqlite3.Connection, route: str, count: int, send: Callable[[Sequence[Message]], None]
) -> bool:
    """Drop messages once `send` has returned. Return whether there were any."""
    query = "SELECT id, message FROM outbox WHERE route = ? ORDER BY id LIMIT ?"
    if rows := tables.execute(query, (route, count)).fetchall():
        send([unpack(packed) for _, packed in rows])
        with tables:
            tables.execute("DELETE FROM outbox WHERE route = ? AND id <= ?", (route, rows[-1][0]))
    return bool(rows)
