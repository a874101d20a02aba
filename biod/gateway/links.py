"""The URL by which a client reaches the gateway, which behind a proxy is not the listener's."""

from __future__ import annotations

import re
from urllib.parse import urlencode

from biod.gateway.heads import HttpError, is_host

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.gateway.exchange import Exchange

_PATH = re.compile(rb"(/[\w.~%!$&'()*+,;=:@-]+)*")
_FORWARDED = re.compile(rb'(?:^|;)\s*(host|proto)="?([^";]*)', re.IGNORECASE)
_USUAL_PORTS = {b"http": b"80", b"https": b"443"}


def base_url(exchange: Exchange) -> str:
    """Return the URL of the gateway's top, with no final slash."""
    if public_url := exchange.verbs.config.public_url:
        return public_url
    forwarded = {k.lower(): v for k, v in _FORWARDED.findall(_first(exchange, b"forwarded"))}
    scheme = (forwarded.get(b"proto") or _first(exchange, b"x-forwarded-proto")).lower()
    scheme = scheme or exchange.scheme.encode()
    host = forwarded.get(b"host") or _first(exchange, b"x-forwarded-host")
    host = host or _first(exchange, b"host")
    if scheme not in _USUAL_PORTS:
        raise HttpError(400, "the forwarded protocol must be http or https")
    port = _first(exchange, b"x-forwarded-port")
    if port not in (b"", _USUAL_PORTS[scheme]) and b":" not in host.rpartition(b"]")[2]:
        host += b":" + port
    if host[:1] in (b"", b":") or not is_host(host):
        raise HttpError(400, "the Host or forwarded host must name this server")
    return f"{scheme.decode()}://{host.decode()}{base_path(exchange)}"


def base_path(exchange: Exchange) -> str:
    """Return what a proxy has taken off the front of each path."""
    if public_url := exchange.verbs.config.public_url:
        return "".join(public_url.partition("://")[2].partition("/")[1:])
    if b"x-forwarded-prefix" not in exchange.head.headers:
        return ""
    prefix = _first(exchange, b"x-forwarded-prefix").rstrip(b"/")
    if not _PATH.fullmatch(prefix):
        raise HttpError(400, "X-Forwarded-Prefix must be a path, such as /store")
    return prefix.decode()


def next_page(exchange: Exchange, **query: object) -> str:
    """Return the header that leads from one page of a listing to the next."""
    path = base_path(exchange) + exchange.path.rstrip("/")
    return f'Link: <{path}?{urlencode(query, safe=":/")}>; rel="next"\r\n'


def _first(exchange: Exchange, header: bytes) -> bytes:
    """Each proxy of a chain adds to the end, so the first is what the client used."""
    return exchange.head.headers.get(header, b"").partition(b",")[0].strip()
