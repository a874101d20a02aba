"""The gateway's settings."""

from __future__ import annotations

import hashlib
import re

from biod.settings.setting import Setting, switch
from blobio.errors import UsageError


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


TITLE = "the HTTP gateway"
SETTINGS = [
    Setting(
        "read-token",
        "TOKEN",
        _token,
        repeats=True,
        help=("reading needs this token; repeatable, and best kept in the file"),
    ),
    Setting("write-token", "TOKEN", _token, "the same for writing", repeats=True),
    switch("anonymous-write", "let anyone write with no token, beyond loopback too"),
    Setting("public-url", "URL", _public_url, "where clients reach the gateway, behind a proxy"),
]
