"""/keys/KEY, and Bazel's /ac/HEX and /cas/HEX."""

from __future__ import annotations

import re
import time
from urllib.parse import unquote_to_bytes

from biod.gateway import blobs, guard
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError, names_tag
from blobio import udig as udigs
from blobio.blob import SMALL, Blob, StreamedBlob
from blobio.cacher.connections import Reader, Writer
from blobio.errors import NotFound, TooLarge
from blobio.records.format import Request

_MAX_AGE = re.compile(rb"\bmax-age=(\d{1,10})\b", re.IGNORECASE)


def bazel(exchange: Exchange) -> None:
    _, kind, digest = exchange.path.split("/", 2)
    udig = udigs.parse(f"sha256:{digest}")
    if kind == "cas":
        blobs.blob(exchange, udig)
    else:
        _value(exchange, f"/ac/{udig.partition(':')[2]}".encode())


def key(exchange: Exchange) -> None:
    """A query is part of the key, so that two URLs that differ only there do not share a value."""
    _value(exchange, unquote_to_bytes(exchange.head.target.partition(b"/keys/")[2]))


def _value(exchange: Exchange, key: bytes) -> None:
    if not exchange.verbs.config.cacher:
        raise HttpError(501, "this path needs `biod --cacher`")
    exchange.require(b"GET", b"HEAD", b"PUT")
    (_put if exchange.head.method == b"PUT" else _get)(exchange, key)


def _get(exchange: Exchange, key: bytes) -> None:
    verbs, asked = exchange.verbs, exchange.head.headers
    exchange.request = Request("key-read", "")
    guard.to_read(exchange)
    verbs.permit("key-read")
    max_age = _MAX_AGE.search(asked.get(b"cache-control", b""))
    with Reader(verbs.config.root, verbs.config.net_timeout) as reader:
        found = reader.find(key, int(max_age[1]) if max_age else None)
    if found is None:
        raise NotFound("no value has this key")
    file, (entry_time, begin, end, generation) = found
    tag = f"{generation}-{begin}-{end}"
    modified = time.strftime("%a, %d %b %Y %H:%M:%S GMT", time.gmtime(entry_time))
    headers = f'ETag: "{tag}"\r\nLast-Modified: {modified}\r\nCache-Control: private, no-cache\r\n'
    if names_tag(asked.get(b"if-none-match", b""), tag, weakly=True):
        exchange.respond(304, headers)
    elif exchange.head.method == b"HEAD":
        blobs.send_head(exchange, headers, end - begin)
    elif end - begin <= SMALL:
        blobs.send(exchange, Blob("", end - begin, file.read(begin, end)), headers, tag)
    else:
        value = StreamedBlob("", end - begin, file.chunks(begin, end), lambda: None)
        blobs.send(exchange, value, headers, tag)


def _put(exchange: Exchange, key: bytes) -> None:
    """The body is gathered first, so that a slow client does not hold up the other writers."""
    verbs, config = exchange.verbs, exchange.verbs.config
    exchange.request = request = Request("key-write", "")
    guard.to_write(exchange)
    too_large = TooLarge(f"File too large: the limit for a value is {config.largest_value} bytes")
    if exchange.head.size > config.largest_value:
        raise too_large
    with verbs.receive(request, "sha", max(exchange.head.size, 0)) as intake:
        for chunk in exchange.body():
            verbs.feed(request, intake, chunk)
            if intake.size > config.largest_value:
                raise too_large
        with Writer(config.root, config.net_timeout) as writer:
            if intake.fd < 0:
                writer.write([(key, intake.blob().read())])
            else:
                writer.write_file(key, intake.fd, intake.size)
    exchange.respond(200)
