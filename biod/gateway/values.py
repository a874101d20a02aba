"""Values under keys, which the cacher and the spaces both keep: their get, put and delete."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from biod.gateway import conditions, transfer
from biod.gateway.exchange import TEXT, Exchange
from biod.gateway.heads import HttpError
from blobio.blob import Blob
from blobio.errors import NotFound, Unavailable

_ATTEMPTS = 100


class Replaced(Exception):
    """A value could not be opened, since it went just after it was found."""


class Value(NamedTuple):
    tag: str  # changes whenever the bytes do
    size: int
    modified: int
    open: Callable[[], Blob]


Check = Callable[[Value | None], None]  # raises unless a write may replace this


class Values:
    """A store of values, as one exchange sees it."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange

    def begin(self, verb: str) -> None:
        """Check the client's right to get, put, take or list, and begin to count the request."""
        raise NotImplementedError

    def find(self, key: bytes) -> Value | None:
        raise NotImplementedError

    def put(self, key: bytes, check: Check | None) -> bool:
        """Store the request's body durably, and return whether the key is new.

        No other write comes between `check` and this one.
        """
        raise NotImplementedError

    def delete(self, key: bytes, check: Check | None) -> bool:
        """Return whether the key was there."""
        raise NotImplementedError

    def children(self, folder: bytes) -> Iterator[tuple[bytes, Value | None]]:
        """Yield the keys and the folders just below a folder. A folder has no value."""
        raise HttpError(403, "only a space's keys can be listed")

    def has_children(self, folder: bytes) -> bool:
        return False


def missing() -> NotFound:
    return NotFound("no value has this key")


def serve(values: Values, key: bytes) -> None:
    """Answer a GET, HEAD or DELETE, and take any other method as a PUT."""
    exchange = values.exchange
    if exchange.head.method in (b"GET", b"HEAD"):
        get(values, key)
    elif exchange.head.method == b"DELETE":
        delete(values, key)
        exchange.respond(204)
    else:
        exchange.respond(201 if put(values, key) else 200, TEXT)


def get(values: Values, key: bytes, vet: Callable[[Value], Value] = lambda value: value) -> None:
    """`vet` may refuse the value that is found."""
    values.begin("get")
    for _ in range(_ATTEMPTS):
        if (value := values.find(key)) is None:
            raise missing()
        try:
            _send(values.exchange, vet(value))
            return
        except Replaced:
            pass
    raise Unavailable("this key's value changes faster than it can be read")


def _send(exchange: Exchange, value: Value) -> None:
    headers = (
        f'ETag: "{value.tag}"\r\nLast-Modified: {conditions.format_date(value.modified)}\r\n'
        "Cache-Control: private, no-cache\r\n"
    )
    if conditions.check(exchange.head, value.tag, value.modified):
        exchange.respond(304, headers)
    elif exchange.head.method == b"HEAD":
        transfer.send_head(exchange, headers, value.size)
    else:
        with value.open() as blob:
            transfer.send(exchange, blob, headers, value.tag)


def put(values: Values, key: bytes, rule: Check | None = None) -> bool:
    """`rule` is the face's own, and comes before the request's preconditions."""
    values.begin("put")
    if values.exchange.head.headers.get(b"content-encoding", b"").lower() not in (b"", b"identity"):
        raise HttpError(415, "a value must be sent unencoded", "Accept-Encoding: identity\r\n")
    if check := _preconditions(values.exchange, rule):
        check(values.find(key))  # spares the client its upload
    return values.put(key, check)


def delete(values: Values, key: bytes) -> None:
    values.begin("take")
    check = _preconditions(values.exchange)
    if (check and not values.find(key)) or not values.delete(key, check):
        raise missing()


def _preconditions(exchange: Exchange, rule: Check | None = None) -> Check | None:
    def check(value: Value | None) -> None:
        if rule:
            rule(value)
        conditions.check(exchange.head, *((value.tag, value.modified) if value else (None, None)))

    return check if conditions.is_conditional(exchange.head) else rule
