"""The cacher's query thread. It waits for no writer and no sync."""

from __future__ import annotations

import contextlib
import selectors
import socket
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from biod.cacher.damage import Damage
from biod.cacher.database import Database
from biod.cacher.entries import PLACE_OF, split
from biod.cacher.plain import PlainWrites
from blobio.cacher import packets
from blobio.cacher.packets import COUNT, GENERATION, KEY_SIZE, NOWHERE, PLAIN_REQUEST

_READ = 64 << 10
_MOST_HELD = 4096


class _Client:
    def __init__(self, sock: socket.socket, name: str) -> None:
        self.socket = sock
        self.name = name  # of the socket that it came by
        self.since = time.monotonic()
        self.unread = b""
        self.unsent = b""


class Queries:
    def __init__(
        self, database: Database, plain_writes: PlainWrites, sockets: dict[str, socket.socket]
    ) -> None:
        self._database = database
        self._gate = database.gate
        self._plain_writes = plain_writes
        self._datagrams = sockets[packets.PLAIN_DATAGRAM]
        self._selector = selectors.DefaultSelector()
        for name in (packets.PLAIN_STREAM, packets.PLAIN_DATAGRAM, packets.LOOKUP, packets.ENTRIES):
            self._selector.register(sockets[name], selectors.EVENT_READ, name)
        self._parked: deque[tuple[int, Callable[[], None]]] = deque()  # each until that commit
        self._held: deque[tuple[bytes, Any]] = deque(maxlen=_MOST_HELD)  # until the gate opens

    def run(self) -> None:
        swept = self._gate.switched_at
        while True:
            for key, _ in self._selector.select(0.001 if self._parked else 0.1):
                if isinstance(key.data, _Client):
                    self._serve(key.data)
                elif key.data == packets.PLAIN_DATAGRAM:
                    self._take_datagram()
                elif isinstance(key.fileobj, socket.socket):
                    self._accept(key.fileobj, key.data)
            while self._parked and self._parked[0][0] <= self._plain_writes.commits:
                self._parked.popleft()[1]()
            while self._held and not self._gate.is_closed:
                self._answer_datagram(*self._held.popleft())
            if swept != (swept := self._gate.switched_at):
                for key in list(self._selector.get_map().values()):
                    if isinstance(key.data, _Client) and self._is_outdated(key.data):
                        self._drop(key.data)

    def _take_datagram(self) -> None:
        try:
            request, sender = self._datagrams.recvfrom(PLAIN_REQUEST.size + 1)
        except OSError:
            return
        if not sender or len(request) != PLAIN_REQUEST.size:
            return
        if not (commit := self._plain_writes.commit_awaited_by(request)):
            self._answer_datagram(request, sender)
        elif len(self._parked) < _MOST_HELD:
            self._parked.append((commit, partial(self._answer_datagram, request, sender)))

    def _answer_datagram(self, request: bytes, sender: Any) -> None:
        try:
            answer = self._answer_plain(request, None)
        except Damage:  # this client will not ask again
            with contextlib.suppress(OSError):
                self._datagrams.sendto(request[:4] + NOWHERE, sender)
            raise
        if answer is None:
            self._held.append((request, sender))
        else:
            with contextlib.suppress(OSError):  # the sender is gone or full
                self._datagrams.sendto(answer, sender)

    def _accept(self, listener: socket.socket, name: str) -> None:
        try:
            client = _Client(listener.accept()[0], name)
        except OSError:  # no descriptor is free: do not spin
            time.sleep(0.001)
            return
        client.socket.setblocking(False)
        self._database.unchecked_readers += name == packets.LOOKUP
        self._selector.register(client.socket, selectors.EVENT_READ, client)

    def _is_outdated(self, client: _Client) -> bool:
        """A plain stream's close tells its client to open the data file again."""
        return client.name == packets.PLAIN_STREAM and self._gate.is_outdated(client.since)

    def _serve(self, client: _Client) -> None:
        """A client that does not read its answers is not read from."""
        if not client.unsent:
            try:
                data = client.socket.recv(_READ)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if not data:
                self._drop(client)
                return
            client.unread += data
            if commit := self._plain_writes.commit_awaited_by(client.unread):
                self._selector.unregister(client.socket)
                self._parked.append((commit, partial(self._unpark, client)))
                return
        self._respond(client)

    def _unpark(self, client: _Client) -> None:
        self._selector.register(client.socket, selectors.EVENT_READ, client)
        self._respond(client)

    def _respond(self, client: _Client) -> None:
        was_blocked = bool(client.unsent)
        try:
            while unsent := client.unsent or self._answer(client):
                client.unsent = unsent  # in case none of it goes
                client.unsent = unsent[client.socket.send(unsent) :]
        except BlockingIOError:
            pass
        except OSError:
            self._drop(client)
            return
        if was_blocked != bool(client.unsent):
            event = selectors.EVENT_WRITE if client.unsent else selectors.EVENT_READ
            self._selector.modify(client.socket, event, client)

    def _drop(self, client: _Client) -> None:
        self._database.unchecked_readers -= client.name == packets.LOOKUP
        self._selector.unregister(client.socket)
        client.socket.close()

    def _answer(self, client: _Client) -> bytes:
        """Take one batch, if it has come whole, so that the client can read during the next."""
        data = client.unread
        if client.name == packets.PLAIN_STREAM:
            if not (end := len(data) - len(data) % PLAIN_REQUEST.size):
                return b""
            client.unread = data[end:]
            if (answer := self._answer_plain(data[:end], client)) is None:
                raise ConnectionError
            return answer
        if len(data) < COUNT.size:
            return b""
        (count,) = COUNT.unpack_from(data)
        if count > packets.MOST_IN_BATCH:
            raise ConnectionError
        if (end := COUNT.size + count * KEY_SIZE) > len(data):
            return b""
        client.unread = data[end:]
        generation = self._database.current
        entries = generation.use(data[COUNT.size : end])
        found = entries if client.name == packets.ENTRIES else b"".join(_places(entries))
        return GENERATION.pack(generation.number) + found

    def _answer_plain(self, requests: bytes, client: _Client | None) -> bytes | None:
        """Return None if the places cannot be given now."""
        pairs = list(PLAIN_REQUEST.iter_unpack(requests))
        with self._gate.lock:
            if client and self._is_outdated(client):
                return None
            places = _places(self._database.current.use(b"".join(key for _, key in pairs)))
            if places.count(NOWHERE) < len(places) and not self._gate.admit():
                return None
        return b"".join(echo + place for (echo, _), place in zip(pairs, places, strict=True))


def _places(entries: bytes) -> list[bytes]:
    return [entry[PLACE_OF] for entry in split(entries)]
