"""/metrics in Prometheus's text format, and /health."""

from __future__ import annotations

import os

from biod import scoreboard as cells
from biod.gateway import guard
from biod.gateway.exchange import TEXT, Exchange
from biod.gateway.heads import HttpError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from biod.site import Site

_PROMETHEUS = (
    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nCache-Control: no-store\r\n"
)
_EVENTS = {
    "corrupt": ("corrupt_blobs", "Damaged blobs found."),
    "denied": ("denied_requests", "Requests denied by a rule or for want of a token."),
    "malformed": ("malformed_requests", "Requests that could not be understood."),
    "dropped": ("dropped_connections", "Connections that timed out or were cut."),
    "unrecorded": ("unsaved_records", "Records that could not be written."),
}


def health(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD")
    site = exchange.verbs.site
    if not os.access(site.root.tree.layout.data, os.R_OK | os.W_OK):
        raise HttpError(503, "the store cannot be written")
    if site.root.free_bytes() <= site.config.min_free:
        raise HttpError(503, "the disk is full")
    exchange.respond(200, TEXT, b"ok\n")


def metrics(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD")
    guard.to_read(exchange)
    exchange.verbs.permit("metrics")
    exchange.respond(200, _PROMETHEUS, "".join(_families(exchange.verbs.site)).encode())


def _family(name: str, kind: str, meaning: str, samples: Iterable[tuple[str, float]]) -> str:
    lines = "".join(f"biod_{name}{labels} {value}\n" for labels, value in samples)
    return f"# HELP biod_{name} {meaning}\n# TYPE biod_{name} {kind}\n{lines}"


def _families(site: Site) -> Iterator[str]:
    total = site.board.total
    requests = (
        (f'{{verb="{verb}",outcome="{outcome}"}}', total(base + cell))
        for verb, base in cells.VERB.items()
        for outcome, cell in (("ok", cells.OK), ("no", cells.NO))
    )
    yield _family("requests_total", "counter", "Requests, in every dialect.", requests)
    moved = ((f'{{verb="{verb}"}}', total(base + cells.BYTES)) for verb, base in cells.VERB.items())
    yield _family("bytes_total", "counter", "Bytes of blobs moved.", moved)
    yield _family("request_duration_seconds", "histogram", "Time to serve.", _histograms(site))
    for event, cell in cells.EVENT.items():
        name, meaning = _EVENTS[event]
        yield _family(f"{name}_total", "counter", meaning, [("", total(cell))])
    yield _family("workers", "gauge", "Worker processes.", [("", total(cells.IS_WORKER))])
    yield _family("free_bytes", "gauge", "Free space for blobs.", [("", site.root.free_bytes())])


def _histograms(site: Site) -> Iterator[tuple[str, float]]:
    for verb, base in cells.VERB.items():
        count = 0
        for index, bound in enumerate([*(f"{ns / 1e9:g}" for ns in cells.BUCKETS), "+Inf"]):
            count += site.board.total(base + cells.FIRST_BUCKET + index)
            yield f'_bucket{{verb="{verb}",le="{bound}"}}', count
        yield f'_sum{{verb="{verb}"}}', site.board.total(base + cells.NANOSECONDS) / 1e9
        yield f'_count{{verb="{verb}"}}', count
