"""The `sum` header: its methods, and the table of those that vouch for content."""

from __future__ import annotations

import hashlib
import os
import re
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from blobio.errors import UsageError
from blobio.posts.message import Malformed

if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.udig import Hasher

NONE, LABEL, NAME, MD5, SHA512, ON_ARRIVAL = "0", "a", "n", "d", "s", "z"
REMOVAL, FOLDER_REMOVAL, LINK, FOLDER = "R", "r", "L", "m"
_WITHOUT_CONTENT = (NONE, LABEL, NAME, ON_ARRIVAL, REMOVAL, FOLDER_REMOVAL, LINK, FOLDER)
_HEX = re.compile("[0-9a-f]+")

_md5 = partial(hashlib.md5, usedforsecurity=False)
_hashers: dict[str, Callable[[], Hasher]] = {
    MD5: _md5,
    SHA512: hashlib.sha512,
    "sha256": hashlib.sha256,
}


class Sum(NamedTuple):
    method: str
    value: str

    @property
    def covers_content(self) -> bool:
        return self.method in _hashers

    def __str__(self) -> str:
        # Sarracenia goes by a method's first letter, but relays a label as it is.
        prefix = f"{self.method}," if len(self.method) == 1 else f"{LABEL},{self.method}:"
        return prefix + self.value


def register(name: str, new_hasher: Callable[[], Hasher]) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_-]{2,32}", name):
        raise UsageError(f"{name[:40]!r} cannot name a sum: use 2 to 32 letters, digits, _ or -")
    if _hashers.setdefault(name, new_hasher) is not new_hasher:
        raise UsageError(f"there is already a sum named {name}")


def check_method(name: str) -> str:
    """Return a method that a poster may use."""
    usable = (NONE, NAME, *_hashers)
    if name not in usable:
        raise UsageError(f"unknown sum {name[:40]!r}: use one of {', '.join(usable)}")
    return name


def new_hasher(method: str) -> Hasher:
    return _hashers[method]()


def of_name(method: str, path: str) -> Sum:
    """Return a sum that needs no content."""
    if method == NONE:
        return Sum(NONE, str(int.from_bytes(os.urandom(4))))
    return of_text(method, path.rpartition("/")[2])


def of_text(method: str, text: str) -> Sum:
    hasher = _md5(text.encode()) if method == NAME else hashlib.sha512(text.encode())
    return Sum(method, hasher.hexdigest())


def parse(text: str) -> Sum:
    method, _, value = text.partition(",")
    if method == LABEL:
        name, colon, digest = value.partition(":")
        if colon and len(name) > 1 and name in _hashers:
            method, value = name, digest
    if method in _WITHOUT_CONTENT:
        return Sum(method, value.lower() if method == NAME else value)
    if method not in _hashers:
        raise Malformed(f"no sum named {method[:40]!r} is registered")
    value = value.lower()
    if not _HEX.fullmatch(value):
        raise Malformed(f"the sum {text[:40]!r} is not in hex")
    return Sum(method, value)
