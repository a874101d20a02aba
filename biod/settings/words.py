"""The words of the access rules, and which of them are writes."""

from __future__ import annotations

from biod.layers import LAYERS
from blobio.wire.classic import VERBS

GUARDED = (
    *VERBS,
    "list",
    "name-read",
    "name-write",
    "prune",
    *(word for layer in LAYERS for word in layer.counted + layer.guarded),
)
_READS = ("get", "eat", "list", "metrics")


def is_write(word: str) -> bool:
    """A word is a write unless it is known to be a read, so a new one is closed, not left open."""
    return word not in _READS and not word.endswith("-read")


def adds_data(word: str) -> bool:
    return word in ("put", "give") or word.endswith("-write")
