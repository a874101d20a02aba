"""Mutable slots: signed, encrypted, erasure-coded files on a grid of servers.

    with blobio.slots.connect("one:1797,two:1797,three:1797") as grid:
        slot = grid.create(b"0", k=2, n=3)
        slot.modify(lambda old: b"%d" % (int(old) + 1))
        assert grid.open(slot.cap.read_only()).read() == b"1"

The names in `__all__` are the public API. Every submodule is private.
"""

from __future__ import annotations

# Loaded on first use: the server imports this package too, and has no need of the extra.
_HOMES = {
    "Cap": "caps",
    "Grid": "grid",
    "Health": "report",
    "NotEnoughShares": "errors",
    "OutcomeUnknown": "errors",
    "ShareHealth": "report",
    "Slot": "slot",
    "SlotWarning": "errors",
    "UncoordinatedWrite": "errors",
    "VersionHealth": "report",
    "connect": "grid",
}
__all__ = [
    "Cap",
    "Grid",
    "Health",
    "NotEnoughShares",
    "OutcomeUnknown",
    "ShareHealth",
    "Slot",
    "SlotWarning",
    "UncoordinatedWrite",
    "VersionHealth",
    "connect",
]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.slots.caps import Cap
    from blobio.slots.errors import NotEnoughShares, OutcomeUnknown, SlotWarning, UncoordinatedWrite
    from blobio.slots.grid import Grid, connect
    from blobio.slots.report import Health, ShareHealth, VersionHealth
    from blobio.slots.slot import Slot
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'blobio.slots' has no attribute {name!r}")
        if _HOMES[name] in ("grid", "slot"):
            from blobio.extras import require

            require("slots")
        return getattr(__import__(f"blobio.slots.{_HOMES[name]}", fromlist=[name]), name)

    def __dir__() -> list[str]:
        return __all__
