"""The settings of a cache."""

from __future__ import annotations

import re

from biod.settings import values
from biod.settings.config import Config
from biod.settings.setting import Setting, switch
from blobio import extras
from blobio.address import ONE_STAGE, TWO_STAGE, parse_address
from blobio.errors import BlobioError, UsageError


def _parent(text: str) -> str:
    address = parse_address(text)
    if address.dialect not in (ONE_STAGE, TWO_STAGE):
        raise UsageError("a parent is a biod at HOST:PORT, bio4:HOST:PORT or unix:PATH")
    return str(address)


def _bucket(text: str) -> str:
    url = text.strip().rstrip("/")
    if not re.fullmatch(r"(?i)s3://[\w.-]{3,255}(/[^\0-\x1f]{1,800})?", url):
        raise UsageError("expected s3://BUCKET or s3://BUCKET/PREFIX")
    try:
        extras.require("s3")
    except BlobioError as error:
        raise UsageError(str(error)) from None
    return "s3" + url[2:]


TITLE = "caches"
SETTINGS = [
    Setting(
        "parent", "ADDRESS", _parent, "be a cache of this biod", anchor=values.anchored_address
    ),
    Setting("backing", "URL", _bucket, "be a cache of s3://BUCKET/PREFIX"),
    switch("write-through", "with --backing, acknowledge a put only after its upload"),
    Setting("cache-size", "SIZE", values.positive_size, "evict clean blobs to stay within this"),
]


def complete(config: Config) -> None:
    if config.parent and config.backing:
        raise UsageError("give parent or backing, not both: only the root of a tree has a bucket")
    if config.write_through and not (config.backing or config.parent):
        raise UsageError("write-through needs backing")
    if config.cache_size and not (config.backing or config.parent):
        config.notices = [*config.notices, "cache-size is ignored: this root holds the only copies"]
        config.cache_size = 0
