"""The settings of a cache."""

from __future__ import annotations

from biod.settings import values
from biod.settings.config import Config
from biod.settings.setting import Setting, switch
from blobio.address import ONE_STAGE, TWO_STAGE, parse_address
from blobio.errors import UsageError
from blobio.tiers.backing import parse_backing
from blobio.transport.services import MOST_SERVICES


def _parent(text: str) -> str:
    address = parse_address(text)
    if address.dialect not in (ONE_STAGE, TWO_STAGE):
        raise UsageError("a parent is a biod at HOST:PORT, bio4:HOST:PORT or unix:PATH")
    return str(address)


TITLE = "caches"
SETTINGS = [
    Setting(
        "parent",
        "ADDRESS",
        _parent,
        "be a cache of this biod; repeat it for others to fail over to",
        repeats=True,
        anchor=values.anchored_address,
    ),
    Setting("backing", "URL", parse_backing, "be a cache of s3://BUCKET/PREFIX"),
    switch("write-through", "with --backing, acknowledge a put only after its upload"),
    Setting("cache-size", "SIZE", values.positive_size, "evict clean blobs to stay within this"),
]


def complete(config: Config) -> None:
    if config.parent and config.backing:
        raise UsageError("give parent or backing, not both: only the root of a tree has a bucket")
    config.parent = list(dict.fromkeys(config.parent))
    if len(config.parent) > MOST_SERVICES:
        raise UsageError(f"a cache may have at most {MOST_SERVICES} parents")
    if config.write_through and not (config.backing or config.parent):
        raise UsageError("write-through needs backing")
    if config.cache_size and not (config.backing or config.parent):
        config.notices = [*config.notices, "cache-size is ignored: this root holds the only copies"]
        config.cache_size = 0
