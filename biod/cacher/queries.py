"""The cacher's query thread. It waits for no write and no sync."""

from __future__ import annotations

import os
import selectors
import socket
import threading
import time

from biod.cacher.database import Database
from blobio.cacher import packets
from blobio.cacher.packets import COUNT, GENERATION, KEY_SIZE, NOWHERE, PLAIN_REQUEST

_READ = 64 << 10
_TURN_AWAY = 1.0  # after a switch, for a plain client that opened the old file and then connects


class PlainGate:
    """The plain packets carry no generation. So bcdb_data is not replaced within `hold` seconds
    of a place given in one, and while a switch waits for that, they are told "not stored".
    """

    def __init__(self, stamp: str, hold: float) -> None:
        self.lock = threading.Lock()
        self.switched_at = float("-inf")
        self._stamp = stamp  # its time outlives this process
        self._hold = hold
        self._is_waiting = False
        self._last_given = os.stat(stamp).st_mtime if os.path.exists(stamp) else 0.0

    def admit(self) -> bool:
        """May a place be given now? The caller holds the lock."""
        if self._is_waiting:
            return False
        if time.time() > self._last_given:
            self._last_given = time.time() + min(1.0, self._hold)  # so the stamp is seldom touched
            try:
                os.close(os.open(self._stamp, os.O_WRONLY | os.O_CREAT, 0o644))
                os.utime(self._stamp, (self._last_given, self._last_given))
            except OSError:
                pass
        return True

    def try_close(self) -> bool:
        with self.lock:
            self._is_waiting = True
            return time.time() >= self._last_given + self._hold

    def reopen(self, has_switched: bool) -> None:
        with self.lock:
            self._is_waiting = False
            if has_switched:
                self.switched_at = time.monotonic()


class _Client:
    def __init__(self, sock: socket.socket, is_plain: bool) -> None:
        self.socket = sock
        self.is_plain = is_plain
        self.since = time.monotonic()
        self.unread = b""
        self.unsent = b""


class Queries:
    def __init__(
        self, database: Database, gate: PlainGate, sockets: dict[str, socket.socket]
    ) -> None:
        self._database = database
        self._gate = gate
        self._selector = selectors.DefaultSelector()
        for name in (packets.PLAIN_STREAM, packets.PLAIN_DATAGRAM, packets.LOOKUP):
            self._selector.register(sockets[name], selectors.EVENT_READ, name)

    def run(self) -> None:
        swept = self._gate.switched_at
        while True:
            for key, _ in self._selector.select(0.25):
                if isinstance(key.data, _Client):
                    self._serve(key.data)
                elif isinstance(key.fileobj, socket.socket):
                    self._welcome(key.fileobj, key.data)
            if swept != (swept := self._gate.switched_at):
                for key in list(self._selector.get_map().values()):
                    if isinstance(key.data, _Client) and self._is_outdated(key.data):
                        self._drop(key.data)

    def _welcome(self, sock: socket.socket, name: str) -> None:
        try:
            if name == packets.PLAIN_DATAGRAM:
                request, sender = sock.recvfrom(PLAIN_REQUEST.size + 1)
                if sender and len(request) == PLAIN_REQUEST.size:
                    sock.sendto(self._answer_plain(request, None), sender)
                return
            client = _Client(sock.accept()[0], name == packets.PLAIN_STREAM)
        except OSError:  # a datagram's sender is gone or full, or no descriptor is free
            time.sleep(0 if name == packets.PLAIN_DATAGRAM else 0.001)
            return
        client.socket.setblocking(False)
        self._selector.register(client.socket, selectors.EVENT_READ, client)

    def _is_outdated(self, client: _Client) -> bool:
        """A plain stream's close tells its client to open the data file again."""
        return client.is_plain and client.since < self._gate.switched_at + _TURN_AWAY

    def _serve(self, client: _Client) -> None:
        """A client that does not read its answers is not read from."""
        was_blocked = bool(client.unsent)
        try:
            if not was_blocked:
                data = client.socket.recv(_READ)
                if not data:
                    raise ConnectionError
                client.unread += data
                client.unsent = self._answer(client)
            if client.unsent:
                client.unsent = client.unsent[client.socket.send(client.unsent) :]
        except BlockingIOError:
            pass
        except OSError:
            self._drop(client)
            return
        if was_blocked != bool(client.unsent):
            event = selectors.EVENT_WRITE if client.unsent else selectors.EVENT_READ
            self._selector.modify(client.socket, event, client)

    def _drop(self, client: _Client) -> None:
        self._selector.unregister(client.socket)
        client.socket.close()

    def _answer(self, client: _Client) -> bytes:
        data, answers, start = client.unread, [], 0
        if client.is_plain:
            start = len(data) - len(data) % PLAIN_REQUEST.size
            answers.append(self._answer_plain(data[:start], client))
        while not client.is_plain and len(data) - start >= COUNT.size:
            (count,) = COUNT.unpack_from(data, start)
            if count > packets.MOST_IN_BATCH:
                raise ConnectionError
            if (end := start + COUNT.size + count * KEY_SIZE) > len(data):
                break
            generation = self._database.current
            answers.append(GENERATION.pack(generation.number))
            answers += generation.index.look_up(data[start + COUNT.size : end])
            start = end
        client.unread = data[start:]
        return b"".join(answers)

    def _answer_plain(self, requests: bytes, client: _Client | None) -> bytes:
        pairs = list(PLAIN_REQUEST.iter_unpack(requests))
        with self._gate.lock:
            if client and self._is_outdated(client):
                raise ConnectionError
            places = self._database.current.index.look_up(b"".join(key for _, key in pairs))
            if places.count(NOWHERE) < len(places) and not self._gate.admit():
                places = [NOWHERE] * len(places)
        return b"".join(echo + place for (echo, _), place in zip(pairs, places, strict=True))
