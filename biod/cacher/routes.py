"""The cacher's values through the gateway: /keys/KEY, and Bazel's /ac/HEX."""

from __future__ import annotations

import re
from collections.abc import Callable

from biod.gateway import guard, transfer
from biod.gateway.exchange import Exchange
from biod.gateway.faces import webdav
from biod.gateway.faces.bazel import parse_digest, serve_action
from biod.gateway.heads import HttpError
from biod.gateway.objects import Objects
from biod.gateway.values import Check, Value, Values
from blobio.blob import Blob, Closing
from blobio.cacher.connections import ABSENT, Changed, Reader, Writer
from blobio.errors import TooLarge
from blobio.records.format import Request

_MAX_AGE = re.compile(rb"\bmax-age=(\d{1,10})\b", re.IGNORECASE)


def key(exchange: Exchange) -> None:
    with _Cached(exchange) as values:
        webdav.serve(values, "/keys/")


def bazel(exchange: Exchange) -> None:
    digest = parse_digest(exchange.path.removeprefix("/ac/"))
    with _Cached(exchange) as values:
        serve_action(values, f"/ac/{digest}".encode(), Objects(exchange))


class _Cached(Values, Closing):
    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange)
        self._config = config = exchange.verbs.config
        if not config.cacher:
            raise HttpError(501, "this path needs `biod --cacher`")
        progress = exchange.verbs.context.progress
        self._reader = Reader(config.root, config.net_timeout, progress=progress)
        self._writer = Writer(config.root, config.net_timeout, progress=progress)
        self._opened: list[Blob] = []

    def close(self) -> None:
        self._close_values()
        self._reader.close()
        self._writer.close()

    def _close_values(self) -> None:
        """An open value holds on to its data file, which a write may need to have freed."""
        while self._opened:
            self._opened.pop().close()

    def begin(self, verb: str) -> None:
        is_read = verb in ("get", "list")
        self.exchange.request = request = Request("key-read" if is_read else "key-write", "")
        (guard.to_read if is_read else guard.to_write)(self.exchange)
        self.exchange.verbs.permit(request.verb)

    def find(self, key: bytes) -> Value | None:
        head = self.exchange.head
        is_read = head.method in (b"GET", b"HEAD")
        max_age = _MAX_AGE.search(head.headers.get(b"cache-control", b"")) if is_read else None
        found = self._reader.open(key, int(max_age[1]) if max_age else None)
        if found is None:
            return None
        self._opened.append(found)
        return Value(found.tag, found.size, found.entry_time, lambda: found)

    def put(self, key: bytes, check: Check | None) -> bool:
        """The body is gathered first, so that a slow client does not hold up the other writers."""
        exchange = self.exchange
        assert exchange.request is not None
        with exchange.verbs.receive(exchange.request, "sha", max(exchange.head.size, 0)) as intake:
            transfer.receive(exchange, intake, self._check_size)

            def write(if_tag: str | None) -> None:
                if intake.fd < 0:
                    self._writer.write([(key, intake.blob().read())], if_tag=if_tag)
                else:
                    self._writer.write_file(key, intake.fd, intake.size, if_tag=if_tag)

            return not self._change(key, check, write)

    def delete(self, key: bytes, check: Check | None) -> bool:
        return self._change(key, check, lambda if_tag: self._writer.delete([key], if_tag=if_tag))

    def _change(
        self, key: bytes, check: Check | None, change: Callable[[str | None], object]
    ) -> bool:
        """Return whether the key had a value."""
        while True:
            old = self.find(key)
            self._close_values()
            if check:
                check(old)
            try:
                change((old.tag if old else ABSENT) if check else None)
            except Changed:  # another write came between, so the check must be made again
                self.exchange.verbs.context.progress()
            else:
                return old is not None

    def _check_size(self, size: int) -> None:
        if size > (limit := self._config.largest_value):
            raise TooLarge(f"File too large: the limit for a value is {limit} bytes")
