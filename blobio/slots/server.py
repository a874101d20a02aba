"""One storage server, as a client calls it."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from blobio.blob import Blob, Closing
from blobio.errors import ProtocolError, Unavailable, UsageError
from blobio.slots import patience, wire
from blobio.slots.hashes import NODE_ID_SIZE
from blobio.transport.connection import Dialer
from blobio.transport.session import Sessions

_MOST_UNANSWERED = 32


def in_memory(body: bytes) -> Blob:
    return Blob("", len(body), body)


class Listing(NamedTuple):
    node_id: bytes
    is_draining: bool
    readings: list[wire.Reading]


class Server(Closing):
    def __init__(self, dialer: Dialer, pinned_id: bytes = b"") -> None:
        self.name = str(dialer.address)
        self._pinned_id = pinned_id
        self._sessions = Sessions(dialer)
        self._reading_since: dict[object, float] = {}
        self._last_heard = 0.0

    def close(self) -> None:
        self._sessions.close()

    def silence(self) -> float:
        """Return for how many seconds it has owed an answer and given none."""
        now = time.monotonic()
        return now - max(min(self._reading_since.copy().values(), default=now), self._last_heard)

    def _ask(self, verb: str, arguments: str, body: Blob) -> tuple[list[str], bytes]:
        reply = self._sessions.ask(verb, arguments, body)
        try:
            answer = reply.read(wire.MAX_REPLY)
        finally:
            self._sessions.release(reply)
        self._last_heard = time.monotonic()
        if not reply.arguments:
            raise ProtocolError(f"the answer to {verb} lacks its value")
        return reply.arguments, answer

    def read(self, index: str, spans: Sequence[wire.Span], numbers: Iterable[int] = ()) -> Listing:
        """Read from these shares, or from all."""
        # Threads must not pile up behind a server that hangs.
        if len(self._reading_since) >= _MOST_UNANSWERED and self.silence() > patience.IN_DOUBT:
            raise Unavailable("it has not answered earlier requests")
        arguments, call = " ".join([index, *map(str, numbers)]), object()
        self._reading_since[call] = time.monotonic()
        try:
            spelled = in_memory(wire.format_spans(spans))
            (node, *states), body = self._ask("slot-read", arguments, spelled)
        finally:
            del self._reading_since[call]
        try:
            node_id = wire.parse_hex(node, NODE_ID_SIZE)
        except UsageError:
            raise ProtocolError("its node id is malformed") from None
        if self._pinned_id not in (b"", node_id):
            raise ProtocolError(f"its node id is {node}, not the one in the grid file")
        return Listing(node_id, wire.DRAINING in states, wire.parse_readings(body, len(spans)))

    def write(self, index: str, steps: Blob) -> bool:
        """Return whether the tests passed."""
        return self._ask("slot-write", index, steps)[0][0] == wire.ACCEPTED

    def lease(self, index: str, renew: bytes, cancel: bytes) -> None:
        self._ask("slot-lease", index, in_memory(wire.step(renew, cancel)))

    def migrate(self, index: str, old_node_id: bytes, proof: bytes, enabler: bytes) -> None:
        self._ask("slot-migrate", index, in_memory(wire.step(old_node_id, proof, enabler)))
