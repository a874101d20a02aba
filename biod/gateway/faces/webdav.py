"""/keys/: values by any key, with the part of WebDAV that build caches and DVC use.

A folder is only the start of some keys, so one that is named with its final slash always exists.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from itertools import chain
from urllib.parse import quote, unquote_to_bytes

from biod.gateway import links, values
from biod.gateway.conditions import format_date
from biod.gateway.exchange import TEXT
from biod.gateway.heads import HttpError
from biod.gateway.values import Value, Values

_METHODS = (b"GET", b"HEAD", b"PUT", b"POST", b"DELETE", b"PROPFIND", b"MKCOL", b"OPTIONS")
_XML = (
    "Content-Type: application/xml; charset=utf-8\r\nCache-Control: no-store\r\n"
    "Content-Security-Policy: sandbox\r\n"
)


def serve(store: Values, top: str) -> None:
    """`top` is the path up to the keys.

    A query is part of the key, so that two URLs that differ only there do not share a value.
    """
    exchange = store.exchange
    exchange.require(*_METHODS)
    method, key = exchange.head.method, unquote_to_bytes(exchange.head.target[len(top) :])
    if method == b"PROPFIND":
        _describe(store, top, key)
    elif method == b"MKCOL":
        store.begin("put")
        exchange.request = None  # nothing is stored
        if store.find(key):
            raise HttpError(405, "a value has this key", "Allow: GET, HEAD, PUT, DELETE\r\n")
        exchange.respond(201)
    elif method == b"OPTIONS":
        allowed = b", ".join(_METHODS).decode()
        exchange.respond(200, f"{TEXT}Allow: {allowed}\r\nDAV: 1\r\nAccept-Ranges: bytes\r\n")
    else:
        values.serve(store, key)


def _describe(store: Values, top: str, key: bytes) -> None:
    """Whatever properties were asked for, these few are the ones given."""
    exchange = store.exchange
    depth = exchange.head.headers.get(b"depth", b"infinity").lower()
    store.begin("get")
    exchange.request = None
    exchange.small_body()
    if depth not in (b"0", b"1", b"infinity"):
        raise HttpError(400, "Depth must be 0, 1 or infinity")
    is_folder = key[-1:] in (b"", b"/")
    found: Iterable[tuple[bytes, Value | None]]
    if not is_folder and (value := store.find(key)):
        found = [(key, value)]
    elif not is_folder and not store.has_children(key := key + b"/"):
        raise values.missing()
    elif depth == b"infinity":
        raise HttpError(403, "a folder is listed one level at a time; send Depth: 0 or 1")
    else:
        found = [(key, None)]
        if depth == b"1":
            store.begin("list")
            found = chain(found, store.children(key))
    exchange.stream(207, _XML, _multistatus(links.base_path(exchange) + top, found))


def _multistatus(top: str, found: Iterable[tuple[bytes, Value | None]]) -> Iterator[bytes]:
    yield b'<?xml version="1.0" encoding="utf-8"?>\n<D:multistatus xmlns:D="DAV:">\n'
    for key, value in found:
        properties = (
            f"<D:resourcetype/><D:getcontentlength>{value.size}</D:getcontentlength>"
            f'<D:getetag>"{value.tag}"</D:getetag>'
            if value
            else "<D:resourcetype><D:collection/></D:resourcetype>"
        )
        modified = format_date(value.modified if value else time.time())
        yield (
            f"<D:response><D:href>{top.replace('&', '&amp;')}{quote(key)}</D:href><D:propstat>"
            f"<D:prop>{properties}<D:getlastmodified>{modified}</D:getlastmodified></D:prop>"
            "<D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>\n"
        ).encode()
    yield b"</D:multistatus>\n"
