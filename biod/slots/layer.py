"""What slots add to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer


class Defaults:
    """Slots have no settings."""


LAYER = Layer(
    verbs={
        f"slot-{verb}": Hook(f"biod.slots.verbs:{verb}")
        for verb in ("read", "write", "lease", "migrate")
    },
    counted=("slot-read", "slot-write"),
)
