"""Sockets that systemd opened and passed on: sd_listen_fds(3)."""

from __future__ import annotations

import os

FIRST_DESCRIPTOR = 3


def take_names() -> list[str]:
    """Return a name for each socket, from FIRST_DESCRIPTOR on. Call it before any fork.

    Without LISTEN_PID the other variables mean nothing to a child, so they can stay.
    """
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.pop("LISTEN_PID", "") != str(os.getpid()) or not count.isdecimal():
        os.environ.pop("LISTEN_FDS", None)
        return []
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    return (names + [""] * int(count))[: int(count)]
