"""What /health and /metrics say of the upstream and of the backlog."""

from __future__ import annotations

from biod.tiers.upstream import backlog, takes_puts
from blobio.text import one_line
from blobio.tiers.store import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from biod.process.context import Context
    from blobio.transport.standing import Standing


def _standings(context: Context) -> Sequence[Standing]:
    assert isinstance(context.store, TieredStore)
    return context.store.upstream.standings


def health(context: Context) -> tuple[bool, str]:
    """A server is well while it can take puts. A cause may name a key, so only the log has it."""
    lines = [
        f"upstream {one_line(each.name)} is {'down' if each.cause else 'up'}"
        for each in _standings(context)
    ]
    lines.append(f"backlog is {backlog.age():.0f} s old; {backlog.refused} of it refused")
    return takes_puts(context), "\n".join(lines)


def gauges(context: Context) -> Iterator[tuple[str, str, Sequence[tuple[str, float]]]]:
    labelled = [(_label(each.name), each) for each in _standings(context)]
    up = [(label, int(not each.cause)) for label, each in labelled]
    yield "upstream_up", "Whether a parent or the bucket works.", up
    if context.config.backing:
        throttled = [(label, each.throttled) for label, each in labelled]
        yield "upstream_throttled", "Requests throttled since the last reload.", throttled
    yield "backlog_age_seconds", "How long the oldest dirty blob has waited.", [("", backlog.age())]
    yield "refused_blobs", "Dirty blobs that the upstream has refused.", [("", backlog.refused)]


def _label(name: str) -> str:
    escaped = name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return f'{{upstream="{escaped}"}}'
