"""Downloads by HTTP and HTTPS."""

from __future__ import annotations

import socket

import blobio
from blobio.address import endpoint
from blobio.errors import NotFound, ProtocolError, Refused
from blobio.posts.credentials import DEFAULT_PORTS
from blobio.posts.fetch.base import Chunks, Origin, Policy, Redirect, Session, Span
from blobio.posts.fetch.proxy import basic, proxy_for
from blobio.transport.http_client import Response, format_request, with_tls

_REDIRECTS = (301, 302, 303, 307, 308)


class WebSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        host = endpoint(origin.host, origin.port).removesuffix(f":{DEFAULT_PORTS[origin.scheme]}")
        self._headers = (
            f"Host: {host}\r\n"
            f"User-Agent: blobio/{blobio.__version__}\r\n"
            "Accept-Encoding: identity\r\n"
        )
        user, password = policy.login(origin)
        if password is not None:
            self._headers += f"Authorization: {basic(user, password)}\r\n"
        self._prefix = ""
        if (proxy := proxy_for(origin)) is None:
            self._socket = socket.create_connection((origin.host, origin.port), policy.timeout)
        elif origin.scheme == "https":
            self._socket = proxy.tunnel(origin, policy.timeout)
        else:
            self._socket = proxy.connect(policy.timeout)
            self._headers += proxy.headers
            self._prefix = f"http://{host}"
        if origin.scheme == "https":
            self._socket = with_tls(self._socket, origin.host)

    def close(self) -> None:
        self._socket.close()

    def read(self, path: str, span: Span) -> Chunks:
        offset, length = span or (0, None)
        wanted = f"Range: bytes={offset}-{offset + length - 1}\r\n" if length else ""
        target = self._prefix + (path or "/")
        self._socket.sendall(format_request("GET", target, self._headers + wanted))
        response = Response(self._socket)
        try:
            _check(response, offset)
            skip = offset if response.status == 200 else 0  # a server may know no ranges
            for data in response.chunks():
                chunk = data[skip : None if length is None else skip + length]
                skip = max(0, skip - len(data))
                length = None if length is None else length - len(chunk)
                yield chunk
                if length == 0:
                    break
            self.is_reusable = response.is_reusable
        finally:
            response.close()


def _check(response: Response, offset: int) -> None:
    status, headers = response.status, response.headers
    if status in _REDIRECTS and b"location" in headers:
        raise Redirect(headers[b"location"].decode(errors="replace").strip())
    if status not in (200, 206):
        raise (NotFound if status in (404, 410) else Refused)(f"HTTP {status}")
    if status == 206 and not headers.get(b"content-range", b"").startswith(b"bytes %d-" % offset):
        raise ProtocolError("the server sent a range that was not asked for")
