"""What the cacher adds to the server."""

from __future__ import annotations

from biod.layer import Hook, Layer


class Defaults:
    cacher = False
    cacher_size = 0
    cacher_expire = 0.0
    cacher_every = 86400.0
    cacher_hold = 60.0

    max_blob_size: int

    @property
    def largest_value(self) -> int:
        """Maintenance must be able to keep the newest value and still get under the size."""
        return min(self.max_blob_size, self.cacher_size // 2 or self.max_blob_size)


_IS_ON = ("cacher",)

LAYER = Layer(
    settings=Hook("biod.cacher.settings"),
    helpers={"cacher": Hook("biod.cacher.helper:run", when=_IS_ON)},
    sockets=Hook("blobio.cacher.packets:SOCKETS", when=_IS_ON),
    routes={
        "/keys/": Hook("biod.cacher.routes:key", when=_IS_ON),
        "/ac/": Hook("biod.cacher.routes:bazel", when=_IS_ON),
    },
    counted=("key-read", "key-write"),
    events={"key_damage": ("cacher_damage", "Damaged values and files that the cacher found.")},
)
