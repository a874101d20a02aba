"""The cacher's settings."""

from __future__ import annotations

from biod.settings import values
from biod.settings.setting import Setting, switch
from blobio.errors import UsageError
from blobio.units import parse_seconds, parse_size


def _size(text: str) -> int:
    if (size := parse_size(text)) < 64 << 10:
        raise UsageError("must be at least 64K")
    return size


TITLE = "the cacher"
SETTINGS = [
    switch("cacher", "run the keyed cache"),
    Setting("cacher-size", "SIZE", _size, "at this size, drop the least recently used values"),
    Setting("cacher-expire", "AGE", values.timeout, "maintenance drops values this old"),
    Setting("cacher-every", "AGE", values.timeout, "time between maintenances (default 1d)"),
    Setting(
        "cacher-hold",
        "SECONDS",
        parse_seconds,
        "how long an answer to a plain packet stays good (default 60)",
    ),
]
