"""What the announcer adds to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer


class Defaults:
    announce = ""
    exchange = ""
    declare_exchange = False
    announce_url = ""


LAYER = Layer(
    settings=Hook("biod.announcer.settings"),
    helpers={"announcer": Hook("biod.announcer.helper:run", when=("announce",))},
)
