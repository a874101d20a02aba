"""What slots add to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer


class Defaults:
    slot_quota = 0
    slot_expire = 0.0
    slot_drain = False


LAYER = Layer(
    settings=Hook("biod.slots.settings"),
    chore=Hook("biod.slots.upkeep:Upkeep", when=("slot_quota", "slot_expire")),
    verbs={
        f"slot-{verb}": Hook(f"biod.slots.verbs:{verb}")
        for verb in ("read", "write", "lease", "migrate", "usage")
    },
    gauges=Hook("biod.slots.upkeep:gauges"),
    counted=("slot-read", "slot-write"),
)
