"""Sends reposts or reports from the outbox, so that their broker's troubles stop no download."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing

from blobio.blob import Closing
from blobio.errors import BlobioError
from blobio.outage import Outage
from blobio.posts.amqp import unpack
from blobio.posts.mirror.state import open_tables
from blobio.posts.publisher import BATCH, Publisher

REPOSTS, REPORTS = "reposts", "reports"
_TICK = 0.2
_LAST_WORDS = 2.0  # at a stop; what has not gone by then goes at the next start


class Forwarder(Closing):
    def __init__(
        self, route: str, publisher: Publisher, state_folder: str, say: Callable[[str], None]
    ) -> None:
        self._route = route
        self._publisher = publisher
        self._outage = Outage(
            say, f"{{cause}}; {route} are kept until it is mended", f"{route} are going out"
        )
        self._has_news = threading.Event()
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, args=(state_folder,), daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._has_news.set()

    def close(self) -> None:
        self._is_closing = True
        self.wake()
        self._thread.join(_LAST_WORDS)

    def _run(self, state_folder: str) -> None:
        with closing(open_tables(state_folder)) as tables, self._publisher:
            try:
                self._publisher.publish([])  # declare the exchange, or complain, at once
            except BlobioError as error:
                self._outage.failed(error)
            while True:
                self._has_news.clear()
                is_last = self._is_closing
                try:
                    while self._outage.may_try() and self._send_some(tables):
                        self._outage.ended()
                except (BlobioError, OSError, sqlite3.Error) as error:
                    self._outage.failed(error)
                if is_last:
                    return
                self._publisher.tend()
                self._has_news.wait(_TICK)

    def _send_some(self, tables: sqlite3.Connection) -> bool:
        query = "SELECT id, message FROM outbox WHERE route = ? ORDER BY id LIMIT ?"
        if rows := tables.execute(query, (self._route, BATCH)).fetchall():
            self._publisher.publish([unpack(packed) for _, packed in rows])
            with tables:
                query = "DELETE FROM outbox WHERE route = ? AND id <= ?"
                tables.execute(query, (self._route, rows[-1][0]))
        return bool(rows)
