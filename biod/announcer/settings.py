"""The announcer's settings. This is loaded at every start, so the rest is imported on use."""

from __future__ import annotations

import os

from biod.settings.config import Config
from biod.settings.setting import Setting, switch
from blobio.address import HTTP, HTTPS, parse_address
from blobio.errors import BlobioError, UsageError


def _broker(text: str) -> str:
    from blobio.posts.broker import Broker

    Broker(text)
    return text


def _exchange(text: str) -> str:
    from blobio.posts.broker import parse_name

    return parse_name(text)


def _base_url(text: str) -> str:
    from blobio.posts.compose import parse_base_url

    return parse_base_url(text)


TITLE = "announcements"
SETTINGS = [
    Setting("announce", "URL", _broker, "post new blobs to amqp[s]://USER:PASSWORD@HOST[/VHOST]"),
    Setting("exchange", "NAME", _exchange, "the exchange to post to (default xs_USER)"),
    switch("declare-exchange", "create the exchange if it is missing"),
    Setting("announce-url", "URL", _base_url, "the URL to post, if not public-url or a listener's"),
]


def complete(config: Config) -> None:
    if not config.announce:
        for setting in SETTINGS:
            if getattr(config, setting.attribute):
                raise UsageError(f"{setting.name} means nothing without announce")
        return
    config.records_are_followed = True
    if config.public_url and not config.announce_url:
        config.announce_url = _base_url(config.public_url)
    if config.inetd:
        raise UsageError("announce needs a running server, so it cannot be combined with inetd")
    if {"put", "give", "take"} & set(config.brr_mask):
        raise UsageError("announce needs the records of put, give and take, which brr-mask hides")
    has_gateway = any(is_gateway(address) for address in config.listen)
    if not (has_gateway or config.announce_url or "LISTEN_FDS" in os.environ):
        raise UsageError("announce needs a URL to post: listen on http://, or set announce-url")

    from blobio.extras import require

    try:
        require("posts")
    except BlobioError as error:
        raise UsageError(f"announce: {error}") from None


def is_gateway(text: str) -> bool:
    address = parse_address(text)
    return address.dialect in (HTTP, HTTPS) and not address.path
