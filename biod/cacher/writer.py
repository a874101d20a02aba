"""The cacher's main thread: changes, one at a time, with steps of upkeep between them."""

from __future__ import annotations

import contextlib
import json
import os
import selectors
import socket
import time
from functools import partial

from biod.cacher import damage
from biod.cacher.database import Database
from biod.cacher.entries import NO_ENTRY, deletion, split
from biod.cacher.plain import PlainWrites
from biod.cacher.upkeep import Upkeep
from biod.cacher.writes import Turn
from biod.process.context import Context
from biod.service import log
from blobio.blob import SMALL
from blobio.cacher import packets
from blobio.cacher.data_file import is_sound
from blobio.cacher.packets import COMMAND, ENTRY, KEY_SIZE, VERSION, Fields, format_outcome
from blobio.errors import BlobioError, Failure, Unsupported, as_refusal, describe, refusal

_REST = 0.25
_LEAVE = "leave", ""
_STILL_WORKING = format_outcome(packets.STILL_WORKING)


class _Leave(Exception):
    pass


class Writer:
    def __init__(
        self,
        context: Context,
        database: Database,
        plain_writes: PlainWrites,
        sockets: dict[str, socket.socket],
        leaving: list[int],
    ) -> None:
        self._context = context
        self._database = database
        self._plain_writes = plain_writes
        self._upkeep = Upkeep(context, database)
        self._buffer = memoryview(bytearray(SMALL))
        self._selector = selectors.DefaultSelector()
        for fd in leaving:
            self._selector.register(fd, selectors.EVENT_READ, _LEAVE)
        for name in (packets.PLAIN_WRITE, packets.BATCH):
            self._selector.register(sockets[name], selectors.EVENT_READ, ("listener", name))
        self._unanswered: list[tuple[socket.socket, str]] = []  # until the next commit
        self._compacting: set[socket.socket] = set()
        self._next_reassurance = 0.0

    def run(self) -> None:
        """Return once one of the descriptors in `leaving` is ready."""
        with contextlib.suppress(_Leave), contextlib.closing(self._upkeep):
            while True:
                self._take_round()

    def _take_round(self) -> None:
        """The changes of one round share their syncs."""
        ready = self._ready(0 if self._upkeep.is_busy else _REST)
        self._database.check_files()
        for sock, name in ready:
            self._take_turn(sock, name)
        with contextlib.suppress(OSError):
            self._commit()
        self._plain_writes.end()
        self._upkeep.step()
        self._reassure(set())

    def _ready(self, seconds: float) -> list[tuple[socket.socket, str]]:
        """Accept new clients, and return those that have sent something."""
        keys, clients = [key for key, _ in self._selector.select(seconds)], []
        if any(key.data == _LEAVE for key in keys):
            raise _Leave
        self._context.beat()
        for key in keys:
            assert isinstance(key.fileobj, socket.socket)
            role, name = key.data
            if role == "client":
                clients.append((key.fileobj, name))
                continue
            try:
                client = key.fileobj.accept()[0]
                self._selector.register(client, selectors.EVENT_READ, ("client", name))
            except OSError:  # no descriptor is free: do not spin
                time.sleep(0.01)
        return clients

    def _take_turn(self, sock: socket.socket, name: str) -> None:
        is_plain = is_over = name == packets.PLAIN_WRITE

        def settle() -> None:
            self._commit()
            if time.monotonic() >= self._next_reassurance:
                queued = {other for other, kind in self._ready(0) if kind == packets.BATCH}
                self._reassure(queued if is_plain else queued | {sock})

        make_room = partial(self._upkeep.make_room, settle=settle)
        turn = Turn(self._context, self._database, sock, self._buffer, make_room)
        try:
            if is_plain:
                turn.plain_write(self._plain_writes)
            else:
                self._obey(sock, turn)
        except (BlobioError, OSError) as error:
            is_over = True
            if not isinstance(error, ConnectionError) and error.errno != packets.OTHER_VERSION:
                log.warning(f"a write was dropped: {describe(error)}")
            if not is_plain and not isinstance(error, ConnectionError | TimeoutError):
                _tell(sock, _failure(error))
        if is_over:
            self._selector.unregister(sock)
            sock.close()

    def _obey(self, sock: socket.socket, turn: Turn) -> None:
        operation, argument = COMMAND.unpack(turn.read(COMMAND.size))
        if operation == packets.IF:
            entries = self._entries(turn.read(KEY_SIZE))
            version = packets.version_of(entries[0]) if entries else bytes(VERSION.size)
            if turn.read(VERSION.size) != version:
                raise refusal(packets.OTHER_VERSION, "the key's value has changed")
            operation, argument = COMMAND.unpack(turn.read(COMMAND.size))
        if operation == packets.WRITE:
            turn.sized_write(argument)
            self._unanswered.append((sock, ""))
        elif operation in (packets.DELETE, packets.CHECK):
            entries = self._entries(turn.read_list(argument, KEY_SIZE))
            if operation == packets.CHECK:
                entries = [entry for entry in entries if self._is_damaged(entry)]
            self._database.current.staged += [deletion(entry[0]) for entry in entries]
            self._unanswered.append((sock, str(len(entries))))
        elif operation == packets.COMPACT:
            self._compacting.add(sock)
            expire = None if argument == packets.NO_EXPIRY else argument
            self._upkeep.ask(partial(self._end_compact, sock), expire)
        elif operation == packets.STATS:
            _tell(sock, self._stats())
        else:
            raise Unsupported(f"Function not implemented: operation {operation}")

    def _entries(self, keys: bytes) -> list[Fields]:
        """Return one for each of the packed keys that has a value, after all earlier changes."""
        self._commit()
        distinct = b"".join(set(split(keys, KEY_SIZE)))
        entries = self._database.current.index.look_up(distinct)
        return [ENTRY.unpack(entry) for entry in entries if entry != NO_ENTRY]

    def _is_damaged(self, entry: Fields) -> bool:
        generation = self._database.current
        if is_sound(generation.data, entry, self._context.beat):
            return False
        where = f"bytes {entry[2]} to {entry[3]} of the data in {generation.folder}"
        damage.report(self._context, f"dropped a damaged value: {where}")
        return True

    def _commit(self) -> None:
        unanswered, self._unanswered = self._unanswered, []
        try:
            self._database.current.commit()
        except OSError as error:
            log.error(f"cannot store a change: {describe(error)}")
            for sock, _ in unanswered:
                _tell(sock, _failure(error))
            raise
        for sock, text in unanswered:
            _tell(sock, format_outcome(0, text))

    def _end_compact(self, sock: socket.socket, error: Failure | None) -> None:
        self._compacting.discard(sock)
        _tell(sock, _failure(error) if error else self._stats())

    def _reassure(self, writers: set[socket.socket]) -> None:
        """Keep those who wait for maintenance from timing out."""
        if time.monotonic() >= self._next_reassurance:
            self._next_reassurance = time.monotonic() + 1
            for sock in self._compacting | writers:
                _tell(sock, _STILL_WORKING)

    def _stats(self) -> bytes:
        generation = self._database.current
        holes = max(0, generation.data_end - os.fstat(generation.data).st_blocks * 512)
        stats = {
            "keys": generation.index.header.keys,
            "live_bytes": generation.index.header.live_bytes,
            "data_bytes": generation.data_end,
            "disk_bytes": generation.size - holes,
            "generation": generation.number,
            "damage": damage.reports(self._context),
        }
        return format_outcome(0, json.dumps(stats))


def _failure(error: Failure) -> bytes:
    refused = as_refusal(error)
    return format_outcome(refused.errno, str(refused))


def _tell(sock: socket.socket, outcome: bytes) -> None:
    """A client that has left, or does not read, is not waited for."""
    try:
        sock.setblocking(False)
        sock.sendall(outcome)
    except OSError:
        with contextlib.suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
