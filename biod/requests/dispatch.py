"""From a new connection to its dialect."""

from __future__ import annotations

import errno
import os

from biod.layers import LAYERS
from biod.process.context import ConnectionLost
from biod.requests.classic import ClassicRequest
from biod.requests.connection import CappedConnection, Connection
from biod.requests.framed import FramedSession
from biod.requests.verbs import Verbs
from blobio.address import HTTPS, TWO_STAGE
from blobio.errors import BlobioError, UsageError, refusal
from blobio.unix.channel import READ_AHEAD
from blobio.wire import classic, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from biod.process.context import Context
    from biod.requests.access import Peer
    from biod.requests.group_commit import PutGroup
    from biod.requests.listeners import Arrival
    from biod.settings.config import Config

    class Dialect(Protocol):
        """A module that serves a dialect which a layer adds."""

        def preload(self, config: Config) -> None: ...
        def is_open_to_all(self, config: Config) -> bool: ...
        def has_request(self, dialect: str, data: bytes) -> bool: ...
        def serve(self, verbs: Verbs, connection: Connection, dialect: str) -> None: ...
        def turn_away(self, dialect: str, refusal: BlobioError) -> bytes: ...


DIALECTS = {name: hook for layer in LAYERS for name, hook in layer.dialects.items()}


def _added(dialect: str) -> Dialect:
    module: Dialect = DIALECTS[dialect].load()
    return module


def has_request(dialect: str, data: bytes) -> bool:
    """Has enough arrived that a worker could start without waiting for the client?"""
    if dialect in DIALECTS:
        return _added(dialect).has_request(dialect, data)
    return b"\n" in data or len(data) >= classic.MAX_LINE


def read_more(arrival: Arrival, data: bytes) -> tuple[bytes, bool]:
    """Add what has come. Also return whether the wait is over: by a request, or by the end."""
    try:
        more = os.read(arrival[0], READ_AHEAD)
    except BlockingIOError:
        return data, False
    except OSError:
        return b"", True
    data += more
    return data, not more or has_request(arrival[1], data)


def connect(context: Context, dialect: str, reader: int, writer: int, data: bytes) -> Connection:
    if dialect == HTTPS and not data[:1].isalpha():  # a client in clear is told so in clear
        from biod.requests.tls import TlsConnection

        return TlsConnection(context, reader, writer, data)
    kind = CappedConnection if context.config.max_rate else Connection
    return kind(context, reader, writer, data)


def serve(connection: Connection, dialect: str, peer: Peer, group: PutGroup | None = None) -> None:
    """Serve a connection to its end. The caller closes it, unless the group holds it."""
    verbs = Verbs(connection.context, peer)
    try:
        if group and (
            dialect in DIALECTS or connection.peek(len(framed.OPENING)) == framed.OPENING
        ):
            group.commit()
        if dialect in DIALECTS:
            _added(dialect).serve(verbs, connection, dialect)
            connection.finish()
            return
        line = connection.read_line(classic.MAX_LINE)
        connection.deadline = 0
        if line.startswith(framed.OPENING):
            FramedSession(verbs, connection, dialect == TWO_STAGE).run(line)
        elif line:
            ClassicRequest(verbs, connection, dialect == TWO_STAGE, group).run(line)
    except ConnectionLost as error:
        verbs.explain("connection", error)
    finally:
        verbs.save_records()


def refuse_unfinished(context: Context, dialect: str, peer: Peer) -> bytes:
    """Return the answer to a client that stopped sending in the middle of its request."""
    Verbs(context, peer).malformed(error := UsageError(classic.NO_END))
    return _added(dialect).turn_away(dialect, error) if dialect in DIALECTS else classic.NO


def time_out(dialect: str, cause: str) -> bytes:
    """Return the answer to a client whose request began, but did not all come in time."""
    if dialect in DIALECTS:
        return _added(dialect).turn_away(dialect, refusal(errno.ETIMEDOUT, cause))
    return b""


def turn_away(context: Context, dialect: str, peer: Peer, data: bytes, cause: BlobioError) -> bytes:
    """Record a request that no worker can serve, and return its answer."""
    verbs = Verbs(context, peer)
    if dialect in DIALECTS:
        return _added(dialect).turn_away(dialect, verbs.explain("connection", cause))
    if data.startswith(framed.OPENING):
        return framed.format_refusal(verbs.explain("connection", cause))
    try:
        request = verbs.begin(*classic.parse_request(data[: data.find(b"\n") + 1]))
    except UsageError:
        verbs.explain("connection", cause)
    else:
        verbs.fail(request, cause)
        verbs.save_records()
    return classic.NO
