"""Empties one route of the outbox in a thread, so that its troubles stop no download."""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING

from blobio.blob import Closing
from blobio.errors import BlobioError
from blobio.outage import Outage
from blobio.posts import outbox
from blobio.posts.mirror.state import open_tables
from blobio.posts.publisher import BATCH, Publisher

if TYPE_CHECKING:
    from blobio.posts.mirror.commands import Runner

REPOSTS, REPORTS, COMMANDS = "reposts", "reports", "commands"
_TICK = 0.2
_LAST_WORDS = 2.0  # at a stop; what has not gone by then goes at the next start


class Forwarder(Closing):
    def __init__(
        self,
        route: str,
        publisher: Publisher | Runner,
        state_folder: str,
        say: Callable[[str], None],
    ) -> None:
        self._route = route
        self._publisher = publisher
        self._batch = 1 if route == COMMANDS else BATCH
        self._outage = Outage(
            say, f"{{cause}}; {route} are kept until it is mended", f"{route} are going out"
        )
        self._has_news = threading.Event()
        self._is_closing = self._is_closed = False
        self._thread = threading.Thread(target=self._run, args=(state_folder,), daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._has_news.set()

    def close(self) -> None:
        self._is_closing = True
        self.wake()
        self._thread.join(_LAST_WORDS)
        self._is_closed = True
        if self._route == COMMANDS:  # end the one that is running
            self._publisher.close()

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
        return not self._is_closed and outbox.send_oldest(
            tables, self._route, self._batch, self._publisher.publish
        )
