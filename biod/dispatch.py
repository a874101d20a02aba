"""From a new connection to its dialect."""

from __future__ import annotations

from biod.connection import CappedConnection, Connection
from biod.dialects.classic import ClassicRequest
from biod.dialects.framed import FramedSession
from biod.site import ConnectionLost
from biod.verbs import Verbs
from blobio.address import HTTP, HTTPS, TWO_STAGE
from blobio.channel import READ_AHEAD
from blobio.errors import BlobioError, UsageError
from blobio.wire import classic, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.access import Peer
    from biod.site import Site


def has_request(dialect: str, data: bytes) -> bool:
    """Has enough arrived that a worker could start without waiting for the client?"""
    if dialect == HTTPS:
        return bool(data)
    if dialect == HTTP:
        return b"\n\r\n" in data or b"\n\n" in data or len(data) >= READ_AHEAD // 4
    return b"\n" in data or len(data) >= classic.MAX_LINE


def connect(site: Site, dialect: str, reader: int, writer: int, data: bytes) -> Connection:
    if dialect == HTTPS:
        from biod.gateway.tls import TlsConnection

        return TlsConnection(site, reader, writer, data)
    kind = CappedConnection if site.config.max_rate else Connection
    return kind(site, reader, writer, data)


def serve(link: Connection, dialect: str, peer: Peer) -> None:
    """Serve a connection to its end. The caller closes it."""
    verbs = Verbs(link.site, peer)
    try:
        if dialect in (HTTP, HTTPS):
            from biod.gateway import session

            session.serve(verbs, link, dialect)
            link.finish()
            return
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


def refuse_unfinished(site: Site, dialect: str, peer: Peer) -> bytes:
    """Return the answer to a client that stopped sending in the middle of its request."""
    if dialect == HTTP:
        return b""
    Verbs(site, peer).malformed(UsageError(classic.NO_END))
    return classic.NO


def turn_away(site: Site, dialect: str, peer: Peer, data: bytes, cause: BlobioError) -> bytes:
    """Record a request that no worker can serve, and return its answer."""
    verbs = Verbs(site, peer)
    if dialect in (HTTP, HTTPS):
        from biod.gateway.session import closing_response

        refusal = verbs.explain("connection", cause)
        return closing_response(refusal) if dialect == HTTP else b""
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
