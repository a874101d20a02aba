"""What a parent or a backing store adds to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Defaults:
    parent: Sequence[str] = ()
    backing = ""
    write_through = False
    cache_size = 0


_HAS_UPSTREAM = ("parent", "backing")

LAYER = Layer(
    settings=Hook("biod.tiers.settings"),
    store=Hook("biod.tiers.upstream:attach", when=_HAS_UPSTREAM),
    helpers={"uploader": Hook("biod.tiers.uploader:run", when=_HAS_UPSTREAM)},
    sockets=Hook("biod.tiers.upstream:SOCKETS", when=("backing",)),
    chore=Hook("biod.tiers.evictor:Evictor", when=_HAS_UPSTREAM),
    gauges=Hook("biod.tiers.health:gauges", when=_HAS_UPSTREAM),
    health=Hook("biod.tiers.health:health", when=_HAS_UPSTREAM),
    verbs={
        verb: Hook(f"biod.tiers.verbs:{verb}")
        for verb in ("flush", "dropcache", "lineage", "gather")
    },
    guarded=("flush", "dropcache"),
    events={
        "hits": ("cache_hits", "Blobs that a cache found on its own disk."),
        "misses": ("cache_misses", "Blobs that a cache had to ask its upstream for."),
    },
)
