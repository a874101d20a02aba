"""The grammar of access rules: `allow|deny VERBS from PEERS`."""

from __future__ import annotations

import grp
import ipaddress
import pwd
import re
from typing import TYPE_CHECKING

from biod.settings import values
from biod.settings.words import GUARDED, is_write
from blobio.errors import UsageError
from blobio.units import parse_count

if TYPE_CHECKING:
    from biod.settings.config import Match, Rule

# A group takes in the words of later releases: `deny all` must leave nothing open.
_GROUPS = {
    "all": GUARDED,
    "read": tuple(word for word in GUARDED if not is_write(word)),
    "write": tuple(filter(is_write, GUARDED)),
}
_SHAPE = re.compile(r"\s*(allow|deny)\s+(.+?)\s+from\s+(.+?)\s*", re.IGNORECASE)


def parse_rule(text: str) -> Rule:
    shape = _SHAPE.fullmatch(text)
    if not shape:
        raise UsageError(f"{text[:80]!r} is not of the form 'allow|deny VERBS from PEERS'")
    verbs = [verb for word in _words(shape[2].lower()) for verb in _verbs(word)]
    peers = [_peer(word) for word in _words(shape[3])]
    if not verbs or not peers:
        raise UsageError(f"{text[:80]!r} names no verb or no peer")
    return shape[1].lower() == "allow", tuple(verbs), tuple(peers)


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _verbs(word: str) -> tuple[str, ...]:
    if word in _GROUPS:
        return _GROUPS[word]
    if word not in GUARDED:
        known = f"{', '.join(_GROUPS)}, or some of {', '.join(GUARDED)}"
        raise UsageError(f"unknown verb {word[:40]!r}: use {known}")
    return (word,)


def _peer(word: str) -> Match:
    kind, _, name = word.partition(":")
    kind = kind.lower()
    if word.lower() in ("all", "unix"):
        return kind, 0, 0
    if kind == "user":
        return kind, 0, _id(name) if name.isdecimal() else pwd.getpwnam(values.user(name)).pw_uid
    if kind == "group":
        try:
            return kind, 0, _id(name) if name.isdecimal() else grp.getgrnam(name).gr_gid
        except (KeyError, ValueError) as error:
            raise UsageError(f"there is no group {name[:40]!r}") from error
    try:
        network = ipaddress.ip_network(word)
    except ValueError as error:
        raise UsageError(
            f"{error}; a peer is all, unix, user:NAME, group:NAME, an IP address or a subnet"
        ) from None
    if isinstance(network, ipaddress.IPv6Network) and network.network_address.ipv4_mapped:
        raise UsageError(f"write {word} as IPv4: such clients are matched by that address")
    return f"ip{network.version}", int(network.netmask), int(network.network_address)


def _id(text: str) -> int:
    return parse_count(text, 0, (1 << 32) - 1)
