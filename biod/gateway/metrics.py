"""/metrics in Prometheus's text format, and /health."""

from __future__ import annotations

import os

from biod.gateway import guard
from biod.gateway.exchange import TEXT, Exchange
from biod.gateway.heads import HttpError
from biod.layer import Hook
from biod.layers import LAYERS
from biod.process import scoreboard as cells

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from biod.process.context import Context

_PROMETHEUS = (
    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nCache-Control: no-store\r\n"
)


def health(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD")
    is_well, report = check_health(exchange.verbs.context)
    if not is_well:
        raise HttpError(503, report.strip())
    exchange.respond(200, TEXT, f"ok\n{report}".encode())


def check_health(context: Context) -> tuple[bool, str]:
    """Return whether the server can serve, and lines that say more."""
    if not os.access(context.root.tree.layout.data, os.R_OK | os.W_OK):
        return False, "the store cannot be written"
    if context.root.space.usable() <= 0:
        return False, "the disk is full"
    reports = [hook.load()(context) for hook in _applying(context, "health")]
    return all(can for can, _ in reports), "".join(f"{text}\n" for _, text in reports if text)


def _applying(context: Context, kind: str) -> list[Hook]:
    hooks = (getattr(layer, kind) for layer in LAYERS)
    return [hook for hook in hooks if hook and hook.applies(context.config)]


def metrics(exchange: Exchange) -> None:
    exchange.require(b"GET", b"HEAD")
    guard.to_read(exchange)
    exchange.verbs.permit("metrics")
    exchange.respond(200, _PROMETHEUS, "".join(_families(exchange.verbs.context)).encode())


def _family(name: str, kind: str, meaning: str, samples: Iterable[tuple[str, float]]) -> str:
    lines = "".join(f"biod_{name}{labels} {value}\n" for labels, value in samples)
    return f"# HELP biod_{name} {meaning}\n# TYPE biod_{name} {kind}\n{lines}"


def _families(context: Context) -> Iterator[str]:
    total = context.board.total
    requests = (
        (f'{{verb="{verb}",outcome="{outcome}"}}', total(base + cell))
        for verb, base in cells.VERB.items()
        for outcome, cell in (("ok", cells.OK), ("no", cells.NO))
    )
    yield _family("requests_total", "counter", "Requests, in every dialect.", requests)
    moved = ((f'{{verb="{verb}"}}', total(base + cells.BYTES)) for verb, base in cells.VERB.items())
    yield _family("bytes_total", "counter", "Bytes of blobs moved.", moved)
    yield _family("request_duration_seconds", "histogram", "Time to serve.", _histograms(context))
    for event, cell in cells.EVENT.items():
        name, meaning = cells.EVENTS[event]
        yield _family(f"{name}_total", "counter", meaning, [("", total(cell))])
    yield _family("workers", "gauge", "Worker processes.", [("", total(cells.IS_WORKER))])
    yield _family(
        "dirty_blobs", "gauge", "Blobs not yet upstream.", [("", context.store.count_dirty())]
    )
    yield _family(
        "free_bytes", "gauge", "Free space for blobs.", [("", context.root.space.total())]
    )
    for hook in _applying(context, "gauges"):
        for name, meaning, samples in hook.load()(context):
            yield _family(name, "gauge", meaning, samples)


def _histograms(context: Context) -> Iterator[tuple[str, float]]:
    for verb, base in cells.VERB.items():
        count = 0
        for index, bound in enumerate([*(f"{ns / 1e9:g}" for ns in cells.LATENCY_BOUNDS), "+Inf"]):
            count += context.board.total(base + cells.HISTOGRAM + index)
            yield f'_bucket{{verb="{verb}",le="{bound}"}}', count
        yield f'_sum{{verb="{verb}"}}', context.board.total(base + cells.NANOSECONDS) / 1e9
        yield f'_count{{verb="{verb}"}}', count
