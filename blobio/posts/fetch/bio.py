"""Downloads from a blob server: bio://HOST:PORT/UDIG, or bio4:// for the two-stage dialect."""

from __future__ import annotations

from urllib.parse import unquote

from blobio.address import ONE_STAGE, TWO_STAGE, Address
from blobio.posts.fetch.base import Chunks, Origin, Policy, Session, Span
from blobio.posts.message import Malformed
from blobio.transport import open_transport
from blobio.transport.base import Transport
from blobio.transport.connection import Dialer
from blobio.udig import is_valid


def read_blob(transport: Transport, udig: str, span: Span) -> Chunks:
    if span:
        yield from transport.read_range(udig, *span)
    else:
        with transport.open(udig) as blob:
            yield from blob.chunks()


class BioSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        dialect = TWO_STAGE if origin.scheme == "bio4" else ONE_STAGE
        address = Address(dialect, origin.host, origin.port)
        self._transport = open_transport(Dialer(address, policy.timeout))

    def close(self) -> None:
        self._transport.close()

    def read(self, path: str, span: Span) -> Chunks:
        if not is_valid(udig := unquote(path).rpartition("/")[2]):
            raise Malformed("a bio: URL must end in a udig")
        return read_blob(self._transport, udig, span)
