"""/names, and the requests that a save and a prune make: /pins/PIN and /prune."""

from __future__ import annotations

import json
from urllib.parse import unquote

from biod.gateway import conditions, guard, links
from biod.gateway.exchange import JSON, TEXT, Exchange
from biod.gateway.heads import HttpError
from blobio import udig as udigs
from blobio.errors import Conflict, NotFound, UsageError
from blobio.names import Catalog, Version, check_name, no_such_name
from blobio.tenure import COLLECTABLE, DEFAULT_GRACE
from blobio.units import parse_count, parse_seconds
from blobio.wire import bodies
from blobio.wire.framed import NAME_READS, NAME_WRITES

_PAGE = 400  # it and one more must fit in a catalog's page


def collection(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD", b"POST")
    query = exchange.query()
    if exchange.head.method == b"POST":
        _call(exchange, query.get("verb", ""))
        return
    prefix, limit = query.get("prefix", ""), _limit(exchange)
    page = to_read(exchange).page(prefix, query.get("after", ""), limit + 1)
    _send_page(exchange, page, limit, "name", prefix=prefix)


def member(exchange: Exchange, quoted: str) -> None:
    exchange.require(b"GET", b"HEAD", b"PUT", b"DELETE")
    name = check_name(unquote(quoted, errors="surrogateescape"))
    if exchange.head.method in (b"PUT", b"DELETE"):
        _change(exchange, name)
        return
    catalog, query = to_read(exchange), exchange.query()
    if not (version := catalog.latest([name])[0]):
        raise no_such_name(name)
    if "log" in query:
        after, limit = parse_count(query.get("after", "0"), 0), _limit(exchange)
        _send_page(exchange, catalog.history(name, after, limit + 1), limit, "number", log="")
    else:
        is_cached = conditions.check(exchange.head, version.udig)
        _send_version(exchange, 304 if is_cached else 200, version)


def to_read(exchange: Exchange) -> Catalog:
    guard.to_list(exchange)  # a name can be guessed, as a udig cannot
    exchange.verbs.permit("name-read")
    return exchange.verbs.store.catalog()


def _call(exchange: Exchange, verb: str) -> None:
    """The framed protocol's requests about names, which our own client makes."""
    if verb not in (*NAME_READS, *NAME_WRITES):
        raise UsageError(f"verb must be one of {', '.join((*NAME_READS, *NAME_WRITES))}")
    (guard.to_list if verb in NAME_READS else guard.to_write)(exchange)
    exchange.respond(200, JSON, exchange.verbs.about_names(verb, exchange.small_body()))


def _change(exchange: Exchange, name: str) -> None:
    guard.to_write(exchange)
    exchange.verbs.permit("name-write")
    catalog, is_put = exchange.verbs.store.catalog(), exchange.head.method == b"PUT"
    udig = udigs.parse(exchange.small_body().decode("latin-1")) if is_put else ""
    while True:
        (old,) = catalog.latest([name])
        if not (old or is_put):
            raise no_such_name(name)
        conditions.check(exchange.head, old.udig if old else None)
        expected = old.udig if old else ""
        try:
            if is_put:
                _send_version(exchange, 200 if old else 201, _set(catalog, name, udig, expected))
            else:
                catalog.forget(name, expected=expected)
                exchange.respond(204)
            return
        except Conflict:  # another change came between, so the conditions must be judged again
            exchange.verbs.context.progress()


def _set(catalog: Catalog, name: str, udig: str, expected: str) -> Version:
    try:
        return catalog.set(name, udig, expected)
    except NotFound as error:  # a 404 would be about the name
        raise HttpError(409, str(error)) from None


def _limit(exchange: Exchange) -> int:
    return min(parse_count(exchange.query().get("limit", str(_PAGE))), _PAGE)


def _send_version(exchange: Exchange, status: int, version: Version) -> None:
    body = b"" if status == 304 else json.dumps(version._asdict()).encode()
    exchange.respond(status, f'{JSON}ETag: "{version.udig}"\r\n', body)


def _send_page(
    exchange: Exchange, page: list[Version], limit: int, order: str, **query: str
) -> None:
    """The page has one version too many if there is a next one."""
    after = getattr(page[limit - 1], order) if len(page) > limit else None
    link = links.next_page(exchange, **query, limit=limit, after=after) if after else ""
    document = {"versions": [version._asdict() for version in page[:limit]], "next": after}
    exchange.respond(200, JSON + link, json.dumps(document).encode())


def pin(exchange: Exchange, name: str) -> None:
    exchange.require(b"POST", b"DELETE")
    guard.to_write(exchange)
    verbs, name = exchange.verbs, bodies.parse_pin(name)
    if exchange.head.method == b"DELETE":
        verbs.release(name)
        exchange.respond(204)
    else:
        held = verbs.hold(name, bodies.parse_udigs(exchange.small_body()), COLLECTABLE)
        exchange.respond(200, TEXT, bodies.format_udigs(held))


def prune(exchange: Exchange) -> None:
    exchange.require(b"POST")
    guard.to_write(exchange)
    query = exchange.query()
    if query.get("delete", "") not in ("", "true"):
        raise UsageError("to delete, say ?delete; only to count, leave it out")
    grace = parse_seconds(query["grace"]) if "grace" in query else DEFAULT_GRACE
    count, size = exchange.verbs.prune("delete" in query, grace)
    exchange.respond(200, JSON, json.dumps({"blobs": count, "bytes": size}).encode())
