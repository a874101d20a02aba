"""Downloads by HTTP and HTTPS."""

from __future__ import annotations

import base64
import http.client
import ssl
from functools import cache

import blobio
from blobio.errors import NotFound, ProtocolError, Refused, Unavailable
from blobio.posts.fetch.base import Chunks, Origin, Policy, Redirect, Session, Span, read_up_to

_REDIRECTS = (301, 302, 303, 307, 308)


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()


class WebSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        self._connection = (
            http.client.HTTPSConnection(
                origin.host, origin.port, timeout=policy.timeout, context=_tls()
            )
            if origin.scheme == "https"
            else http.client.HTTPConnection(origin.host, origin.port, policy.timeout)
        )
        self._headers = {"User-Agent": f"blobio/{blobio.__version__}"}
        user, password = policy.login(origin)
        if password is not None:
            token = base64.b64encode(f"{user}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"

    def close(self) -> None:
        self._connection.close()

    def read(self, path: str, span: Span) -> Chunks:
        offset, length = span or (0, None)
        wanted = {"Range": f"bytes={offset}-{offset + length - 1}"} if length else {}
        try:
            self._connection.request("GET", path or "/", headers=self._headers | wanted)
            with self._connection.getresponse() as response:
                _check(response, offset)
                if response.status == 200:  # a server that does no ranges sends it all
                    for _ in read_up_to(response.read1, offset):
                        pass
                yield from read_up_to(response.read1, length)
                if response.length and not span:
                    raise Unavailable("the server hung up before the end of the file")
                self.is_reusable = response.length == 0 or response.isclosed()
        except http.client.RemoteDisconnected:
            raise Unavailable("the server hung up without an answer") from None
        except http.client.HTTPException as error:
            raise ProtocolError(f"bad HTTP from the server: {error!r}"[:200]) from None


def _check(response: http.client.HTTPResponse, offset: int) -> None:
    status = response.status
    if status in _REDIRECTS and (location := response.getheader("Location")):
        raise Redirect(location)
    if status not in (200, 206):
        kind = NotFound if status in (404, 410) else Refused
        raise kind(f"HTTP {status} {response.reason[:100]}")
    if status == 206 and not response.getheader("Content-Range", "").startswith(f"bytes {offset}-"):
        raise ProtocolError("the server sent a range that was not asked for")
