"""Telling systemd how the server is: sd_notify(3), which is one datagram for each message."""

from __future__ import annotations

import _socket
import os
import time


class Notifier:
    """Does nothing unless systemd asked to be told."""

    def __init__(self) -> None:
        place = os.environ.pop("NOTIFY_SOCKET", "")
        self._place = "\0" + place[1:] if place.startswith("@") else place
        self._socket = _socket.socket(_socket.AF_UNIX, _socket.SOCK_DGRAM) if place else None
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._ping_every = int(microseconds) / 3e6 if microseconds.isdigit() and is_ours else 0
        self._next_ping = 0.0

    def __bool__(self) -> bool:
        return self._socket is not None

    def send(self, *lines: str) -> None:
        if self._socket:
            try:
                message = "\n".join(lines).encode(errors="replace")
                self._socket.sendto(message, _socket.MSG_DONTWAIT, self._place)
            except OSError:
                pass

    def ping(self) -> None:
        if self._ping_every and time.monotonic() >= self._next_ping:
            self._next_ping = time.monotonic() + self._ping_every
            self.send("WATCHDOG=1")
