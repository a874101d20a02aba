"""The table of layers. Nothing else in the core names one."""

from __future__ import annotations

from biod.announcer import layer as announcer
from biod.cacher import layer as cacher
from biod.gateway import layer as gateway
from biod.slots import layer as slots
from biod.tiers import layer as tiers

LAYERS = (gateway.LAYER, tiers.LAYER, announcer.LAYER, slots.LAYER, cacher.LAYER)


class Defaults(
    gateway.Defaults, tiers.Defaults, announcer.Defaults, slots.Defaults, cacher.Defaults
):
    """The layers' settings, which Config inherits."""
