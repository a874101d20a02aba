"""/blobs and /blobs/UDIG."""

from __future__ import annotations

import json
from urllib.parse import unquote

from biod.gateway import guard
from biod.gateway.exchange import JSON, TEXT, Exchange
from biod.gateway.heads import HttpError, names_tag, parse_range
from biod.requests.verbs import ONE_WRITE
from blobio import udig as udigs
from blobio.blob import PAGE, Blob
from blobio.errors import not_found
from blobio.units import parse_count
from blobio.wire import bodies

_OPAQUE = (
    "Content-Type: application/octet-stream\r\nContent-Security-Policy: sandbox\r\n"
    "Accept-Ranges: bytes\r\n"
)
_DEFAULT_PAGE = 1000


def collection(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD", b"POST")
    if exchange.head.method == b"POST":
        algorithm = exchange.query().get("algorithm", udigs.DEFAULT_ALGORITHM)
        _put(exchange, udigs.parse_algorithm(algorithm))
    else:
        _list(exchange)


def member(exchange: Exchange, name: str) -> None:
    if name in ("has", "keep"):
        exchange.require(b"POST")
        (_has if name == "has" else _keep)(exchange)
    else:
        blob(exchange, udigs.parse(unquote(name) if "%" in name else name))


def blob(exchange: Exchange, udig: str) -> None:
    exchange.require(b"GET", b"HEAD", b"PUT", b"DELETE")
    method = exchange.head.method
    if method == b"PUT":
        _put(exchange, udig)
    elif method == b"DELETE":
        _delete(exchange, udig)
    elif "verify" in exchange.query():
        request = exchange.begin("eat", udig)
        guard.to_read(exchange)
        exchange.verbs.eat(request)
        exchange.respond(204)
    else:
        _get(exchange, udig)


def _get(exchange: Exchange, udig: str) -> None:
    verbs, asked = exchange.verbs, exchange.head.headers
    request = exchange.begin("get", udig)
    guard.to_read(exchange)
    audience = "private" if verbs.config.read_token or verbs.config.rule else "public"
    headers = f'ETag: "{udig}"\r\nCache-Control: {audience}, max-age=31536000, immutable\r\n'
    is_cached = b"if-none-match" in asked and names_tag(asked[b"if-none-match"], udig, weakly=True)
    if is_cached or exchange.head.method == b"HEAD":
        verbs.permit("get")
        (size,) = verbs.store.sizes([udig])
        if size is None:
            raise not_found(udig)
        _check_if_match(exchange, udig)
        if is_cached:
            exchange.respond(304, headers)
        else:
            send_head(exchange, headers, size)
        return
    with verbs.open(request) as found:
        _check_if_match(exchange, udig)
        send(exchange, found, headers, udig)


def send_head(exchange: Exchange, headers: str, size: int) -> None:
    head = exchange.response_head(200, headers + _OPAQUE, size)
    exchange.record()
    exchange.connection.write(head)


def send(exchange: Exchange, found: Blob, headers: str, tag: str) -> None:
    """Answer with a blob, or with the range of it that was asked for."""
    asked, connection, request = exchange.head.headers, exchange.connection, exchange.request
    assert request is not None
    status, offset, length = 200, 0, found.size
    headers += _OPAQUE
    is_ranged = b"range" in asked and asked.get(b"if-range") in (None, f'"{tag}"'.encode())
    if is_ranged and (span := parse_range(asked[b"range"], found.size)):
        status, (offset, length) = 206, span
        headers += f"Content-Range: bytes {offset}-{offset + length - 1}/{found.size}\r\n"
    ending = exchange.response_head(status, headers, length)
    if found.data is not None and length <= ONE_WRITE:
        request.size = length
        ending += found.data[offset : offset + length]
    else:
        connection.write(ending)
        ending = exchange.verbs.send(request, connection, found, offset, length)
    exchange.record()
    connection.write(ending)


def _check_if_match(exchange: Exchange, udig: str) -> None:
    wanted = exchange.head.headers.get(b"if-match")
    if wanted is not None and not names_tag(wanted, udig, weakly=False):
        raise HttpError(412, "If-Match names another blob")


def _put(exchange: Exchange, name: str) -> None:
    verbs = exchange.verbs
    request = exchange.begin("put", name)
    guard.to_write(exchange)
    with verbs.receive(request, name, max(exchange.head.size, 0)) as intake:
        unwanted = exchange.head.headers.get(b"if-none-match")
        if unwanted and ":" in name and names_tag(unwanted, name, weakly=True):  # noqa: SIM102
            if verbs.store.keep([name]) == [None]:
                raise HttpError(412, "the blob is already stored")
        for chunk in exchange.body():
            verbs.feed(request, intake, chunk)
        request.udig = udig = verbs.store.commit_one(intake)
    headers = f'{TEXT}Location: /blobs/{udig}\r\nETag: "{udig}"\r\n'
    exchange.respond(201 if intake.is_new else 200, headers, f"{udig}\n".encode())


def _delete(exchange: Exchange, udig: str) -> None:
    request = exchange.begin("take", udig)
    guard.to_write(exchange)
    exchange.verbs.permit("take")
    with exchange.verbs.context.root.claim(udig) as claim:
        _check_if_match(exchange, udig)
        request.chat = "ok,ok,"
        claim.forget()
    exchange.respond(204)


def _list(exchange: Exchange) -> None:
    guard.to_list(exchange)
    exchange.verbs.permit("list")
    query = exchange.query()
    limit = min(parse_count(query.get("limit", str(_DEFAULT_PAGE))), PAGE)
    page = exchange.verbs.store.list(query.get("after", ""), limit + 1)
    following = page[limit - 1][0] if len(page) > limit else None
    link = f'Link: </blobs?limit={limit}&after={following}>; rel="next"\r\n' if following else ""
    entries = [{"udig": udig, "size": size} for udig, size in page[:limit]]
    exchange.respond(200, JSON + link, json.dumps({"blobs": entries, "next": following}).encode())


def _has(exchange: Exchange) -> None:
    guard.to_read(exchange)
    exchange.verbs.permit("eat")
    names = bodies.parse_udigs(exchange.small_body())
    exchange.respond(200, TEXT, bodies.format_sizes(exchange.verbs.store.sizes(names)))


def _keep(exchange: Exchange) -> None:
    guard.to_write(exchange)
    kept = exchange.verbs.keep_present(bodies.parse_udigs(exchange.small_body()))
    exchange.respond(200, TEXT, bodies.format_udigs(kept))
