"""What the HTTP gateway adds to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer
from blobio.address import HTTP, HTTPS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any


class Defaults:
    read_token: Sequence[bytes] = ()  # the SHA-256 of each
    write_token: Sequence[bytes] = ()
    anonymous_write = False
    public_url = ""
    space: Mapping[str, Mapping[str, Any]] = {}  # each one's table, with the defaults filled in


LAYER = Layer(
    settings=Hook("biod.gateway.settings"),
    dialects=dict.fromkeys((HTTP, HTTPS), Hook("biod.gateway.session")),
    chore=Hook("biod.gateway.spaces.declared:Trimmer", when=("space",)),
    gauges=Hook("biod.gateway.spaces.declared:gauges", when=("space",)),
    guarded=("metrics",),
)
