"""The gateway's settings."""

from __future__ import annotations

import hashlib
import re

from biod.settings import values
from biod.settings.config import Config
from biod.settings.setting import Setting, Table, switch
from blobio.errors import UsageError

MOST_SPACES = 1000
_RESERVED = (
    "ac",
    "blobs",
    "browse",
    "cas",
    "health",
    "keys",
    "lfs",
    "metrics",
    "names",
    "pins",
    "prune",
)
_SPACE_DEFAULTS = {
    "size": 0,
    "evict": False,
    "append_only": False,
    "read_token": [],
    "write_token": [],
}


def _token(text: str) -> bytes:
    """Only the digest is kept, and a complaint does not repeat the token."""
    if not re.fullmatch(r"[!-~]{1,1000}", text):
        raise UsageError("a token is 1 to 1000 ASCII characters, with no spaces")
    return hashlib.sha256(text.encode()).digest()


def _public_url(text: str) -> str:
    url = re.fullmatch(r"(?ai)(https?)(://[\w.:\[\]-]+(/[\w.~%-]+)*)/?", text.strip())
    if not url:
        raise UsageError("expected a URL such as https://files.example/store, with no password")
    return url[1].lower() + url[2]


def _check_space_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}", name) or name.endswith(".git"):
        raise UsageError(
            "a name is 1 to 64 ASCII letters, digits and ._-, and does not end in .git"
        )
    if name in _RESERVED:
        raise UsageError(f"/{name} is one of the gateway's own paths; choose another name")


_TOKENS = [
    Setting(
        "read-token",
        "TOKEN",
        _token,
        repeats=True,
        help=("reading needs this token; repeatable, and best kept in the file"),
    ),
    Setting("write-token", "TOKEN", _token, "the same for writing", repeats=True),
]
TITLE = "the HTTP gateway"
SETTINGS = [
    *_TOKENS,
    switch("anonymous-write", "let anyone write with no token, beyond loopback too"),
    Setting("public-url", "URL", _public_url, "where clients reach the gateway, behind a proxy"),
]
TABLES = [
    Table(
        "space",
        _check_space_name,
        [
            Setting("size", "SIZE", values.positive_size, "the quota"),
            switch("evict", "at the quota, drop the least recently used instead of refusing"),
            switch("append-only", "nothing but a lock can be replaced or deleted"),
            *_TOKENS,
        ],
    )
]


def complete(config: Config) -> None:
    config.space = {name: {**_SPACE_DEFAULTS, **table} for name, table in config.space.items()}
    if len(config.space) > MOST_SPACES:
        raise UsageError(f"there may be {MOST_SPACES} spaces")
    for name, space in config.space.items():
        for is_wrong, complaint in (
            (space["evict"] and not space["size"], "evict needs a size"),
            (space["evict"] and space["append_only"], "evict cannot be combined with append-only"),
            (space["evict"] and config.retain, "evict cannot be combined with retain"),
            (config.parent, "a server with a parent has no spaces"),
        ):
            if is_wrong:
                raise UsageError(f"[space.{name}]: {complaint}")
