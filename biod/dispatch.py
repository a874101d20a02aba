"""From a new connection to its dialect."""

from __future__ import annotations

from biod.connection import CappedConnection, Connection
from biod.dialects.classic import ClassicRequest
from biod.dialects.framed import FramedSession
from biod.site import ConnectionLost
from biod.verbs import Verbs
from blobio.address import TWO_STAGE
from blobio.errors import BlobioError, UsageError
from blobio.wire import classic, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.access import Peer
    from biod.site import Site


def has_request(dialect: str, data: bytes) -> bool:
    """Has enough arrived that a worker could start without waiting for the client?"""
    return b"\n" in data or len(data) >= classic.MAX_LINE


def connect(site: Site, reader: int, writer: int, data: bytes) -> Connection:
    kind = CappedConnection if site.config.max_rate else Connection
    return kind(site, reader, writer, data)


def serve(link: Connection, dialect: str, peer: Peer) -> None:
    """Serve a connection to its end. The caller closes it."""
    verbs = Verbs(link.site, peer)
    try:
        line = link.read_line(classic.MAX_LINE)
        link.deadline = 0
        if line.startswith(framed.OPENING):
            FramedSession(verbs, link, dialect == TWO_STAGE).run(line)
        elif line:
            ClassicRequest(verbs, link, dialect == TWO_STAGE).run(line)
    except ConnectionLost as error:
        verbs.explain("connection", error)
    finally:
        verbs.save_records()


def turn_away(site: Site, dialect: str, peer: Peer, data: bytes, cause: BlobioError) -> bytes:
    """Record a request that no worker can serve, and return its answer."""
    verbs = Verbs(site, peer)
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
