"""The cacher's process: it opens the files, and runs the query thread and the writer."""

from __future__ import annotations

import contextlib
import os
import select
import socket
import sys
import threading

from biod.cacher.damage import Damage, Restart
from biod.cacher.database import Database
from biod.cacher.plain import PlainWrites
from biod.cacher.queries import Queries
from biod.cacher.recovery import open_database
from biod.cacher.writer import Writer
from biod.process.context import Context, is_ready
from biod.process.signals import wake_on_term
from biod.requests.listeners import Listener
from biod.service import log
from blobio.errors import describe
from blobio.unix.disk import FOLDER, Descriptor, remove, try_lock

_SWITCH_THREADS = 0.0005  # the longest that a query waits for the writer's Python code
_RETRY = 1.0


def run(context: Context, listeners: dict[str, Listener]) -> None:
    leaving = [context.retire, wake_on_term()]
    sockets = {name: socket.socket(fileno=each.fd) for name, each in listeners.items()}
    for sock in sockets.values():
        sock.setblocking(False)
    try:
        if database := _open(context, sockets, leaving):
            _serve(context, database, sockets, leaving)
    except Restart as cause:
        log.warning(f"starting again: {cause}")
        if isinstance(cause, Damage):
            remove(cause.path)


def _open(
    context: Context, sockets: dict[str, socket.socket], leaving: list[int]
) -> Database | None:
    """Try until it works, or the cacher is told to leave."""
    folder, last_complaint = f"{context.root.path}/data/cacher", ""
    while not any(map(is_ready, leaving)):
        context.beat()
        try:
            context.root.disk.make_folders(folder)
            with Descriptor(os.open(folder, FOLDER)) as lock:
                if try_lock(lock.fd):
                    database = open_database(context, folder)
                    lock.fd = -1  # held until the process ends
                    return database
            is_ready(context.retire, 0.01)  # after a reload, the last cacher is still leaving
        except OSError as error:
            if last_complaint != (last_complaint := error.strerror or ""):
                log.error(f"cannot open {folder}: {describe(error)}; mend that, or remove it")
            _turn_away(sockets)
    return None


def _turn_away(sockets: dict[str, socket.socket]) -> None:
    """Clients fail at once, instead of waiting for a cacher that may never come."""
    listening = [sock for sock in sockets.values() if sock.type == socket.SOCK_STREAM]
    for sock in select.select(listening, [], [], _RETRY)[0]:
        with contextlib.suppress(OSError):
            while True:
                sock.accept()[0].close()


def _serve(
    context: Context, database: Database, sockets: dict[str, socket.socket], leaving: list[int]
) -> None:
    plain_writes, failures = PlainWrites(), []
    failed = os.eventfd(0)

    def answer_queries() -> None:
        try:
            Queries(database, plain_writes, sockets).run()
        except BaseException as error:
            failures.append(error)
            os.eventfd_write(failed, 1)

    sys.setswitchinterval(_SWITCH_THREADS)
    threading.Thread(target=answer_queries, daemon=True).start()
    Writer(context, database, plain_writes, sockets, [*leaving, failed]).run()
    if failures:
        raise failures[0]
