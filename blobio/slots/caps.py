"""Caps: the strings that name a slot and grant the right to write, read or verify it."""

from __future__ import annotations

import base64
import re

from blobio.errors import UsageError
from blobio.slots import hashes

SDMF, MDMF = "sdmf", "mdmf"
WRITE, READ, VERIFY = "read-write", "read-only", "verify"

_PREFIXES = {
    (SDMF, WRITE): "SSK",
    (SDMF, READ): "SSK-RO",
    (SDMF, VERIFY): "SSK-Verifier",
    (MDMF, WRITE): "MDMF",
    (MDMF, READ): "MDMF-RO",
    (MDMF, VERIFY): "MDMF-Verifier",
}
_KINDS = {prefix: kind for kind, prefix in _PREFIXES.items()} | {
    "SSK-RW": (SDMF, WRITE),  # as the specification spells them
    "SSK-Verify": (SDMF, VERIFY),
}
_SHAPE = re.compile(
    r"(ro\.)?URI:([A-Za-z-]+):([a-z2-7]{25}[aeimquy4]):([a-z2-7]{51}[aq])(:.*)?", re.DOTALL
)
_CAP_LIKE = re.compile(r"(URI(?::|%3A)[A-Z0-9-]*(?::|%3A))[A-Z0-9:%]+", re.IGNORECASE)


def to_base32(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()


def from_base32(text: str) -> bytes:
    return base64.b32decode(text.upper() + "=" * (-len(text) % 8))


def looks_like_cap(text: str) -> bool:
    return text.strip().lower().startswith(("uri:", "ro.uri:"))


def without_caps(message: str) -> str:
    """Blank out any cap that was typed where something else belongs, and is being echoed."""
    return _CAP_LIKE.sub(r"\1...", message)


class Cap:
    """A parsed cap. `str` gives the cap itself, which is a secret; `repr` does not."""

    __slots__ = ("_authority", "_fingerprint", "_format", "_key")

    def __init__(self, text: str | Cap) -> None:
        if not isinstance(text, str | Cap):
            raise UsageError(f"a cap is a string, not {type(text).__name__}")
        shape = _SHAPE.fullmatch(str(text).strip())
        if not shape or shape[2] not in _KINDS:
            raise UsageError(
                "not a slot's cap: expected URI:SSK... or URI:MDMF..., then 26 and 52 "
                "characters of lower-case base32"
            )
        self._format, self._authority = _KINDS[shape[2]]
        if shape[5] and self._format == SDMF:
            raise UsageError("not a slot's cap: text follows the end of an SDMF cap")
        if shape[1] and self._authority == WRITE:
            raise UsageError("not a slot's cap: ro. cannot come before a read-write cap")
        self._key, self._fingerprint = from_base32(shape[3]), from_base32(shape[4])

    @property
    def format(self) -> str:
        """`sdmf` or `mdmf`."""
        return self._format

    @property
    def authority(self) -> str:
        """`read-write`, `read-only` or `verify`."""
        return self._authority

    @property
    def storage_index(self) -> str:
        """The name under which servers keep the shares. It is no secret."""
        return to_base32(key_of(self, VERIFY))

    def read_only(self) -> Cap:
        return make_cap(self._format, READ, key_of(self, READ), self._fingerprint)

    def verifier(self) -> Cap:
        return make_cap(self._format, VERIFY, key_of(self, VERIFY), self._fingerprint)

    def __str__(self) -> str:
        return _spelled(self._format, self._authority, self._key, self._fingerprint)

    def __repr__(self) -> str:
        return f"<{self._authority} cap of {self._format} slot {self.storage_index}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cap) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


def _spelled(format: str, authority: str, key: bytes, fingerprint: bytes) -> str:
    return f"URI:{_PREFIXES[format, authority]}:{to_base32(key)}:{to_base32(fingerprint)}"


def make_cap(format: str, authority: str, key: bytes, fingerprint: bytes) -> Cap:
    return Cap(_spelled(format, authority, key, fingerprint))


def key_of(cap: Cap, authority: str) -> bytes:
    """Return the write key, the read key or the storage index, if the cap grants it."""
    if authority == cap.authority:
        return cap._key
    if authority == VERIFY:
        return hashes.storage_index(key_of(cap, READ))
    if cap.authority == WRITE:
        return hashes.read_key(cap._key)
    raise UsageError(
        f"this needs the slot's {authority} cap, and was given its {cap.authority} cap"
    )


def fingerprint_of(cap: Cap) -> bytes:
    return cap._fingerprint
