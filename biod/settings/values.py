"""Parsers for the values of settings."""

from __future__ import annotations

import os
import pwd
import re

from biod.settings.config import MOST_WORKERS
from blobio.address import LOCAL, SERVED_DIALECTS, parse_address
from blobio.errors import UsageError
from blobio.units import parse_count, parse_seconds, parse_size

AUTO = -1
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_BIO4D_MASK_BITS = {"get": 1, "take": 2, "put": 4, "give": 8, "eat": 16, "roll": 64}


def boolean(text: str) -> bool:
    if text.strip().lower() not in _BOOLEANS:
        raise UsageError(f"{text[:40]!r} is neither true nor false")
    return _BOOLEANS[text.strip().lower()]


def path(text: str) -> str:
    if not text or "\0" in text:
        raise UsageError(f"{text[:40]!r} is not a path")
    return os.path.expanduser(text)


def listen_address(text: str) -> str:
    address = parse_address(text)
    if address.dialect == LOCAL:
        raise UsageError("fs: is for clients; a server's folder is --root")
    return str(address)


def dialect(text: str) -> str:
    if text.strip().lower() not in SERVED_DIALECTS:
        raise UsageError(f"{text[:40]!r} is not one of {', '.join(SERVED_DIALECTS)}")
    return text.strip().lower()


def file_mode(text: str) -> int:
    if not re.fullmatch(r"0?[0-7]{3}", text.strip()):
        raise UsageError(f'{text[:40]!r} is not a mode such as "660"')
    return int(text, 8)


def worker_count(text: str) -> int:
    return parse_count(text, 1, MOST_WORKERS)


def pool_size(text: str) -> int:
    return AUTO if text.strip().lower() == "auto" else parse_count(text, 0, MOST_WORKERS)


def user(text: str) -> str:
    try:
        return (pwd.getpwuid(int(text)) if text.isdecimal() else pwd.getpwnam(text)).pw_name
    except (KeyError, ValueError, OverflowError):
        raise UsageError(f"there is no user {text[:40]!r}") from None


def timeout(text: str) -> float:
    if (seconds := parse_seconds(text)) <= 0:
        raise UsageError("must be more than 0 seconds")
    return seconds


def worker_timeout(text: str) -> float:
    if (seconds := parse_seconds(text)) < 1:  # a waiting worker shows life four times a second
        raise UsageError("must be at least 1 second")
    return seconds


def positive_size(text: str) -> int:
    if (size := parse_size(text)) == 0:
        raise UsageError("must be more than 0 bytes")
    return size


def unrecorded_verbs(text: str) -> list[str]:
    """Wraps are always recorded, since the chain is made of their records."""
    if not re.fullmatch(r"[0-9a-fA-F]{2}", text):
        raise UsageError(f"{text[:40]!r} is not two hex digits")
    return [verb for verb, bit in _BIO4D_MASK_BITS.items() if not int(text, 16) & bit]


def anchored_path(text: str, folder: str) -> str:
    return os.path.normpath(os.path.join(folder, text))


def anchored_address(text: str, folder: str) -> str:
    address = parse_address(text)
    address.path = address.path and anchored_path(address.path, folder)
    return str(address)
