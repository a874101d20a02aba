"""The cacher's main thread: writes, one at a time, with steps of maintenance between them."""

from __future__ import annotations

import contextlib
import json
import os
import selectors
import socket
import sys
import threading
import time

from biod.cacher.database import Database
from biod.cacher.maintenance import Steps, maintain
from biod.cacher.queries import PlainGate, Queries
from biod.cacher.writes import Turn
from biod.process.context import Context, is_ready
from biod.process.signals import wake_on_term
from biod.requests.listeners import Listener
from biod.service import log
from blobio.blob import SMALL
from blobio.cacher import packets
from blobio.cacher.packets import COMMAND, format_outcome
from blobio.errors import BlobioError, Unsupported, as_refusal, describe
from blobio.unix.disk import FOLDER, try_lock

_REST = 0.25
_RETRY_MAINTENANCE = 10.0
_SWITCH_THREADS = 0.0005  # the longest that a query waits for this thread


def run(context: Context, listeners: dict[str, Listener]) -> None:
    term, folder = wake_on_term(), f"{context.root.path}/data/cacher"
    sockets = {name: socket.socket(fileno=each.fd) for name, each in listeners.items()}
    for sock in sockets.values():
        sock.setblocking(False)
    try:
        context.root.disk.make_folders(folder)
        lock = os.open(folder, FOLDER)
        while not try_lock(lock):  # after a reload, the last cacher is still leaving
            if is_ready(context.retire, 0.01):
                return
        database = Database(context.root.path, context.root.disk)
    except (BlobioError, OSError, ValueError) as error:
        log.error(f"cannot open {folder}: {describe(error)}; remove it to begin an empty cache")
        raise SystemExit(1) from None
    gate = PlainGate(f"{folder}/plain-queries", context.config.cacher_hold)
    sys.setswitchinterval(_SWITCH_THREADS)
    queries = threading.Thread(target=Queries(database, gate, sockets).run, daemon=True)
    queries.start()
    with contextlib.closing(_Writer(context, database, gate, sockets, term)) as writer:
        while queries.is_alive() and writer.work():
            pass


class _Writer:
    def __init__(
        self,
        context: Context,
        database: Database,
        gate: PlainGate,
        sockets: dict[str, socket.socket],
        term: int,
    ) -> None:
        self._context = context
        self._database = database
        self._gate = gate
        self._buffer = memoryview(bytearray(SMALL))
        self._selector = selectors.DefaultSelector()
        for fd in (context.retire, term):
            self._selector.register(fd, selectors.EVENT_READ, "leave")
        for name in (packets.PLAIN_WRITE, packets.BATCH):
            self._selector.register(sockets[name], selectors.EVENT_READ, ("listener", name))
        self._steps: Steps | None = None
        self._rest = _REST
        self._watchers: list[socket.socket] = []  # waiting for the maintenance under way
        self._asked: list[tuple[socket.socket, float | None]] = []  # waiting for the next
        self._next_reassurance = 0.0
        self._due = database.current.number / 1e6 + context.config.cacher_every
        self._not_before = 0.0

    def work(self) -> bool:
        """Take one round of writes, which share their syncs. Return False when told to leave."""
        entries: list[bytes] = []
        unanswered: list[socket.socket] = []
        ready = [key for key, _ in self._selector.select(self._rest)]
        if any(key.data == "leave" for key in ready):
            return False
        self._context.beat()
        for key in ready:
            assert isinstance(key.fileobj, socket.socket)
            role, name = key.data
            if role == "listener":
                self._accept(key.fileobj, name)
            elif (written := self._take_turn(key.fileobj, name)) is not None:
                entries += written
                unanswered += [key.fileobj] * (name == packets.BATCH)
        outcome = self._commit(entries)
        for sock in unanswered:
            _tell(sock, outcome)
        self._maintain()
        return True

    def close(self) -> None:
        if self._steps:
            self._steps.close()

    def _accept(self, listener: socket.socket, name: str) -> None:
        try:
            self._selector.register(listener.accept()[0], selectors.EVENT_READ, ("client", name))
        except OSError:  # no descriptor is free: do not spin
            time.sleep(0.01)

    def _take_turn(self, sock: socket.socket, name: str) -> list[bytes] | None:
        """Return the entries of a write that came whole."""
        generation = self._database.current
        start, turn = generation.data_end, Turn(self._context, sock, self._buffer)
        is_over = name == packets.PLAIN_WRITE
        try:
            if name == packets.PLAIN_WRITE:
                return turn.plain_write(generation)
            operation, argument = COMMAND.unpack(turn.read(COMMAND.size))
            if operation == packets.WRITE:
                return turn.sized_write(generation, argument)
            if operation == packets.COMPACT:
                self._asked.append((sock, None if argument == packets.NO_EXPIRY else argument))
            elif operation == packets.STATS:
                _tell(sock, self._stats())
            else:
                raise Unsupported(f"Function not implemented: operation {operation}")
        except (BlobioError, OSError) as error:
            is_over = True
            if not isinstance(error, ConnectionError):
                log.warning(f"a write was dropped: {describe(error)}")
            if name == packets.BATCH and not isinstance(error, ConnectionError | TimeoutError):
                _tell(sock, _failure(error))
            with contextlib.suppress(OSError):
                generation.cut_back(start)
        finally:
            if is_over:
                self._selector.unregister(sock)
                sock.close()
        return None

    def _commit(self, entries: list[bytes]) -> bytes:
        try:
            if entries:
                self._database.current.commit(entries)
        except OSError as error:
            log.error(f"cannot store {len(entries)} value(s): {describe(error)}")
            return _failure(error)
        return format_outcome(0)

    def _maintain(self) -> None:
        self._steps = self._steps or self._begin_maintenance()
        self._rest = _REST
        if self._steps is None:
            return
        self._reassure()
        try:
            self._rest = next(self._steps)
            return
        except StopIteration:
            outcome = self._stats()
        except OSError as error:
            log.error(f"maintenance failed, and the store stays as it was: {describe(error)}")
            self._not_before = time.monotonic() + _RETRY_MAINTENANCE
            outcome = _failure(error)
        self._steps, self._rest = None, 0
        while self._watchers:
            _tell(self._watchers.pop(), outcome)

    def _begin_maintenance(self) -> Steps | None:
        config = self._context.config
        is_full = 0 < config.cacher_size < self._database.current.size
        is_due = (is_full or time.time() >= self._due) and time.monotonic() >= self._not_before
        if not (self._asked or is_due):
            return None
        ages = [config.cacher_expire or None, *(age for _, age in self._asked)]
        self._watchers, self._asked = [sock for sock, _ in self._asked], []
        self._due = time.time() + config.cacher_every
        expire = min((age for age in ages if age is not None), default=None)
        return maintain(self._database, self._gate, expire, config.cacher_size)

    def _reassure(self) -> None:
        if time.monotonic() >= self._next_reassurance:
            self._next_reassurance = time.monotonic() + 1
            for sock in self._watchers + [sock for sock, _ in self._asked]:
                _tell(sock, format_outcome(packets.STILL_WORKING))

    def _stats(self) -> bytes:
        generation = self._database.current
        stats = {
            "keys": generation.index.keys,
            "live_bytes": generation.index.live_bytes,
            "data_bytes": generation.data_end,
            "disk_bytes": generation.size,
            "generation": generation.number,
        }
        return format_outcome(0, json.dumps(stats))


def _failure(error: BlobioError | OSError) -> bytes:
    refusal = as_refusal(error)
    return format_outcome(refusal.errno, str(refusal))


def _tell(sock: socket.socket, outcome: bytes) -> None:
    """A client that has left, or does not read, is not waited for."""
    try:
        sock.setblocking(False)
        sock.sendall(outcome)
    except OSError:
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
