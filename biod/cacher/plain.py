"""What the clients of the plain packets need, since these have no generation and no outcome."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import threading
import time

_TURN_AWAY = 1.0  # after a switch, for a client that opened the old file and then connects


class PlainGate:
    """The name bcdb_data keeps its file for `hold` seconds after a place was given in it.

    If the cacher has meanwhile moved on to another generation, no place is given.
    """

    def __init__(self, stamp: str, hold: float) -> None:
        self.lock = threading.Lock()
        self.is_closed = False
        self.switched_at = float("-inf")
        self._stamp = stamp  # its time outlives this process
        self._hold = hold
        self._last_given = 0.0
        with contextlib.suppress(OSError):
            self._last_given = min(os.stat(stamp).st_mtime, time.time() + 1)

    @property
    def is_held(self) -> bool:
        return time.time() < self._last_given + self._hold

    def admit(self) -> bool:
        """May a place be given now? The caller holds the lock."""
        if self.is_closed:
            return False
        if time.time() > self._last_given:
            self._last_given = time.time() + min(1.0, self._hold)  # so the stamp is seldom touched
            with contextlib.suppress(OSError):
                os.close(os.open(self._stamp, os.O_WRONLY | os.O_CREAT, 0o644))
                os.utime(self._stamp, (self._last_given, self._last_given))
        return True

    def is_outdated(self, since: float) -> bool:
        """May a client that connected at this time have an earlier file open?"""
        return since < self.switched_at + _TURN_AWAY

    def close(self) -> None:
        with self.lock:
            self.is_closed = True

    def reopen(self) -> None:
        with self.lock:
            self.is_closed = False
            self.switched_at = time.monotonic()


class PlainWrites:
    """Those that are begun and not yet committed. A writer is finished once it has closed, and
    from then on a query for its key must wait for the commit.
    """

    def __init__(self) -> None:
        self.commits = 0
        self._lock = threading.Lock()
        self._writers: list[tuple[bytes, socket.socket]] = []

    def begin(self, key: bytes, sock: socket.socket) -> None:
        with self._lock:
            self._writers.append((key, sock.dup()))

    def end(self) -> None:
        with self._lock:
            while self._writers:
                self._writers.pop()[1].close()
            self.commits += 1

    def commit_awaited_by(self, request: bytes) -> int:
        """Return what `commits` must reach before the request is answered."""
        if not self._writers:
            return 0
        poller = select.poll()
        with self._lock:
            for key, sock in self._writers:
                if key in request:
                    poller.register(sock, select.POLLRDHUP)
            return self.commits + 1 if poller.poll(0) else 0
