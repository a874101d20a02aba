"""/blobs and /blobs/UDIG."""

from __future__ import annotations

import json
from contextlib import ExitStack
from urllib.parse import unquote

from biod.gateway import conditions, guard, links, transfer
from biod.gateway.exchange import JSON, TEXT, Exchange
from biod.gateway.public import PublicStore
from blobio import udig as udigs
from blobio.blob import PAGE
from blobio.errors import BlobioError, not_found
from blobio.tenure import COLLECTABLE
from blobio.units import parse_count
from blobio.wire import batches, bodies

_DEFAULT_PAGE = 1000


def collection(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD", b"POST")
    if exchange.head.method == b"POST":
        algorithm = exchange.query().get("algorithm", udigs.DEFAULT_ALGORITHM)
        _put(exchange, udigs.parse_algorithm(algorithm))
    else:
        _list(exchange)


def member(exchange: Exchange, name: str) -> None:
    if name in _IN_BULK:
        exchange.require(b"POST")
        _IN_BULK[name](exchange)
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
    verbs, head = exchange.verbs, exchange.head
    request = exchange.begin("get", udig)
    guard.to_read(exchange)
    audience = "private" if verbs.config.read_token or verbs.config.rule else "public"
    headers = f'ETag: "{udig}"\r\nCache-Control: {audience}, max-age=31536000, immutable\r\n'
    if head.method == b"HEAD" or conditions.is_conditional(head):
        verbs.permit("get")
        (size,) = verbs.store.sizes([udig])
        if size is None:
            raise not_found(udig)
        if conditions.check(head, udig):
            exchange.respond(304, headers)
            return
        if head.method == b"HEAD":
            transfer.send_head(exchange, headers, size)
            return
    with verbs.open(request, partly=b"range" in head.headers) as found:
        transfer.send(exchange, found, headers, udig)


def _put(exchange: Exchange, name: str) -> None:
    verbs = exchange.verbs
    request = exchange.begin("put", name)
    guard.to_write(exchange)
    base = links.base_path(exchange)
    with verbs.receive(request, name, max(exchange.head.size, 0)) as intake:
        if "collectable" in exchange.query():
            intake.tenure = COLLECTABLE
        if conditions.is_conditional(exchange.head):
            conditions.check(exchange.head, name if _is_stored(exchange, name) else None)
        transfer.receive(exchange, intake)
        request.udig = udig = verbs.store.commit_one(intake)
    headers = f'{TEXT}Location: {base}/blobs/{udig}\r\nETag: "{udig}"\r\n'
    exchange.respond(201 if intake.is_new else 200, headers, f"{udig}\n".encode())


def _is_stored(exchange: Exchange, name: str) -> bool:
    """A client that is refused by If-None-Match takes it that its put is not needed."""
    if ":" not in name:
        return False
    if b"if-none-match" in exchange.head.headers:
        return exchange.verbs.store.keep([name]) == [None]
    return exchange.verbs.store.sizes([name]) != [None]


def _delete(exchange: Exchange, udig: str) -> None:
    request = exchange.begin("take", udig)
    guard.to_write(exchange)
    exchange.verbs.permit("take")
    PublicStore(exchange.verbs.context.root).shown(udig)
    with exchange.verbs.context.root.claim(udig) as claim:
        conditions.check(exchange.head, udig)
        request.chat = "ok,ok,"
        claim.forget()
    exchange.respond(204)


def _list(exchange: Exchange) -> None:
    guard.to_list(exchange)
    exchange.verbs.permit("list")
    query = exchange.query()
    limit = min(parse_count(query.get("limit", str(_DEFAULT_PAGE))), PAGE)
    after = query.get("after", "").encode(errors="replace").decode()
    page = exchange.verbs.store.list(after, limit + 1)
    following = page[limit - 1][0] if len(page) > limit else None
    link = links.next_page(exchange, limit=limit, after=following) if following else ""
    entries = [{"udig": udig, "size": size} for udig, size in page[:limit]]
    exchange.respond(200, JSON + link, json.dumps({"blobs": entries, "next": following}).encode())


def _has(exchange: Exchange) -> None:
    guard.to_read(exchange)
    exchange.verbs.permit("eat")
    store = exchange.verbs.store
    measure = store.known_sizes if "known" in exchange.query() else store.sizes
    names = bodies.parse_udigs(exchange.small_body())
    numbers = store.tenures(names) if exchange.path.endswith("/tenure") else measure(names)
    exchange.respond(200, TEXT, bodies.format_sizes(numbers))


def _keep(exchange: Exchange) -> None:
    guard.to_write(exchange)
    kept = exchange.verbs.keep_present(bodies.parse_udigs(exchange.small_body()))
    exchange.respond(200, TEXT, bodies.format_udigs(kept))


def _stash(exchange: Exchange) -> None:
    """Small collectable blobs, which share their syncs."""
    verbs = exchange.verbs
    guard.to_write(exchange)
    verbs.permit("put")
    blobs = batches.parse_blobs(exchange.small_body())
    outcomes: list[BlobioError | None] = []
    with ExitStack() as stack:
        puts = []
        for udig, data in blobs:
            request, intake = (
                verbs.begin("put", udig),
                stack.enter_context(verbs.store.receive(udig)),
            )
            intake.tenure = COLLECTABLE
            try:
                verbs.feed(request, intake, data)
            except BlobioError as error:
                intake.failure = error
            puts.append((request, intake))
        verbs.store.commit([intake for _, intake in puts if not intake.failure])
        for request, intake in puts:
            outcomes.append(verbs.fail(request, intake.failure) if intake.failure else None)
            if not intake.failure:
                verbs.record(request)
    exchange.respond(200, TEXT, batches.format_outcomes(outcomes))


_IN_BULK = {"has": _has, "tenure": _has, "keep": _keep, "stash": _stash}
