"""blobio reload."""

from __future__ import annotations

import os
import signal
import socket
import struct
import time

from blobio.cli.command import Command, root_for
from blobio.cli.report import NO, OK, say
from blobio.errors import Denied, Unavailable, UsageError
from blobio.unix.sockets import connect_unix, in_run
from blobio.unix.status_socket import STATUS_SOCKET, read_counters

_PATIENCE = 60.0


def run_reload(arguments: list[str]) -> int:
    command = Command(
        "reload",
        "Have the server on a root read its settings again, and wait for the outcome.\n"
        "Exits 2 if it keeps the old ones, and 1 if no server runs.",
        "blobio reload --root /var/lib/biod",
    )
    command.add_root()
    root = root_for(command.parse(arguments))
    before = read_counters(root)
    if before is None:
        say(f"no server is running on {root}")
        return NO
    if "reloads" not in before:
        raise Unavailable("this server is too old to report on a reload; restart it")
    try:
        os.kill(_master_of(root), signal.SIGHUP)
    except PermissionError:
        raise Denied("only the server's user or the superuser may reload it") from None
    deadline = time.monotonic() + _PATIENCE
    while (now := read_counters(root)) and now["reloads"] == before["reloads"]:
        if time.monotonic() > deadline:
            raise Unavailable(f"the server has not reloaded after {_PATIENCE:g} s; see its log")
        time.sleep(0.02)
    if now is None:
        raise Unavailable("the server stopped; see its log")
    if now["reload_failure"]:
        raise UsageError(f"the old settings stay: {now['reload_failure']}")
    for notice in now["notices"]:
        say(f"warning: {notice}")
    return OK


def _master_of(root: str) -> int:
    """Ask the kernel: the pid that a server in a container reports is another process's here."""
    sock = connect_unix(in_run(root, STATUS_SOCKET), _PATIENCE)
    try:
        pid: int = struct.unpack("3i", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[
            0
        ]
    finally:
        sock.close()
    if not pid:
        raise Unavailable("the server runs in another pid namespace; reload it from there")
    return pid
