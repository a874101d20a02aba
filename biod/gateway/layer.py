"""What the HTTP gateway adds to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer
from blobio.address import HTTP, HTTPS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Defaults:
    read_token: Sequence[bytes] = ()  # the SHA-256 of each
    write_token: Sequence[bytes] = ()
    anonymous_write = False
    public_url = ""


LAYER = Layer(
    settings=Hook("biod.gateway.settings"),
    dialects=dict.fromkeys((HTTP, HTTPS), Hook("biod.gateway.session")),
    guarded=("metrics",),
)
