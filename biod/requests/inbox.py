"""Reading what follows a framed session's heads: bodies, and runs of gets."""

from __future__ import annotations

from blobio.blob import UNKNOWN_SIZE
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from biod.requests.connection import Connection

_LONGEST_RUN = 2048  # gets that are looked up, or fetched by a cache, together
_LOOK_AHEAD = 4096


def read_body(connection: Connection, size: int) -> Iterator[bytes]:
    if size == UNKNOWN_SIZE:
        return _read_pieces(connection)
    if size <= connection.buffered():
        return iter((connection.read_exactly(size),))
    return connection.read_chunks(size)


def _read_pieces(connection: Connection) -> Iterator[bytes]:
    while size := framed.parse_piece(connection.read_line(framed.MAX_HEAD)):
        yield from connection.read_chunks(size)


def read_gets(connection: Connection) -> list[str]:
    """Take the gets of whole blobs that are next in line, without waiting. Return their udigs."""
    wanted: list[str] = []
    while len(wanted) < _LONGEST_RUN:
        more, length = framed.parse_gets(ahead := connection.peek(_LOOK_AHEAD))
        connection.read_exactly(length)
        wanted += more
        may_continue = len(wanted) > 1 and len(ahead) < framed.MAX_HEAD and b"\n" not in ahead
        if not (more or (may_continue and connection.absorb())):
            break
    return wanted
