"""Uniform digests, `algorithm:hex`, and the table of algorithms.

A udig is a plain string. One that has passed `check` or `parse` is safe in a path.
"""

from __future__ import annotations

import hashlib

from blobio.errors import Unsupported, UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    class Hasher(Protocol):
        def update(self, data: bytes, /) -> object: ...
        def hexdigest(self) -> str: ...


class _RipemdOfSha256:
    """RIPEMD-160 over `rounds` rounds of SHA-256."""

    def __init__(self, rounds: int, data: bytes) -> None:
        self._rounds = rounds
        self._first = hashlib.sha256(data)

    def update(self, data: bytes, /) -> None:
        self._first.update(data)

    def hexdigest(self) -> str:
        digest = self._first.digest()
        for _ in range(self._rounds - 1):
            digest = hashlib.sha256(digest).digest()
        try:
            return hashlib.new("ripemd160", digest).hexdigest()
        except ValueError:
            raise Unsupported("btc20 and bc160 need RIPEMD-160, which this OpenSSL lacks") from None


def _blake3(data: bytes) -> Hasher:
    from blake3 import blake3

    return blake3(data)


# name: (hex digits in a digest, constructor taking the first bytes)
ALGORITHMS: dict[str, tuple[int, Callable[[bytes], Hasher]]] = {
    "bc160": (40, lambda data: _RipemdOfSha256(1, data)),
    "blake3": (64, _blake3),
    "btc20": (40, lambda data: _RipemdOfSha256(2, data)),
    "sha": (40, hashlib.sha1),
    "sha256": (64, hashlib.sha256),
}
DEFAULT_ALGORITHM = "sha256"
WRAP_ALGORITHM = "sha"

_ALIASES = {"sha1": "sha"}
_HEX = b"0123456789abcdef"
_empty_udigs: dict[str, str] = {}


def new_hasher(algorithm: str, data: bytes = b"") -> Hasher:
    return ALGORITHMS[algorithm][1](data)


def udig_of(algorithm: str, data: bytes) -> str:
    return f"{algorithm}:{ALGORITHMS[algorithm][1](data).hexdigest()}"


def algorithm_of(udig: str) -> str:
    return udig.partition(":")[0]


def empty_udig(algorithm: str) -> str:
    if algorithm not in _empty_udigs:
        _empty_udigs[algorithm] = udig_of(algorithm, b"")
    return _empty_udigs[algorithm]


def is_empty(udig: str) -> bool:
    return udig == empty_udig(udig.partition(":")[0])


def is_valid(udig: str) -> bool:
    """Is this exactly a udig of a known algorithm, as the wire requires?"""
    algorithm, _, digest = udig.partition(":")
    entry = ALGORITHMS.get(algorithm)
    return (
        entry is not None
        and len(digest) == entry[0]
        and digest.isascii()
        and not digest.encode().translate(None, _HEX)
    )


def fits_grammar(udig: str) -> bool:
    """Is this a udig of any algorithm? Old logs and sets name some that are gone."""
    algorithm, _, digest = udig.partition(":")
    return (
        udig.isascii()
        and len(algorithm) <= 8
        and algorithm.isalnum()
        and algorithm.islower()
        and algorithm[0].isalpha()
        and 32 <= len(digest) <= 128
        and digest.isprintable()
        and " " not in digest
    )


def check(udig: str) -> str:
    """Return a valid udig as it is, or raise a UsageError that says what is wrong with it."""
    if is_valid(udig):
        return udig
    algorithm, colon, _ = udig.partition(":")
    if not colon:
        if candidates(udig):
            raise ambiguous(udig)
        if udig and not udig.strip("0123456789abcdef"):
            lengths = " or ".join(map(str, sorted({size for size, _ in ALGORITHMS.values()})))
            raise UsageError(f"{udig[:150]!r} is not a udig: a digest has {lengths} hex digits")
        raise UsageError(f"{udig[:150]!r} is not a udig: expected ALGORITHM:DIGEST")
    digits = ALGORITHMS[check_algorithm(algorithm)][0]
    raise UsageError(
        f"{udig[:150]!r} is not a udig: {algorithm} takes {digits} lower-case hex digits"
    )


def parse(typed: str) -> str:
    """Return the udig or blobref that a person typed, whatever its case and surrounding spaces."""
    if is_valid(typed):
        return typed
    text = typed.strip().lower()
    algorithm, separator, digest = text.partition(":" if ":" in text else "-")
    return check(f"{_ALIASES.get(algorithm, algorithm)}:{digest}" if separator else text)


def parse_or_digest(typed: str) -> str:
    """Like `parse`, but let a bare hex digest through, in lower case. It has no colon."""
    if is_valid(typed):
        return typed
    digest = typed.strip().lower()
    return digest if ":" not in digest and candidates(digest) else parse(typed)


def candidates(name: str) -> list[str]:
    """Return the udigs that a bare digest may stand for, the likeliest first. A udig is itself."""
    if ":" in name:
        return [name] if is_valid(name) else []
    fitting = [udig for algorithm in ALGORITHMS if is_valid(udig := f"{algorithm}:{name}")]
    return sorted(fitting, key=lambda udig: not udig.startswith("sha"))


def with_algorithm(name: str, algorithm: str) -> str:
    """Make a udig of a bare digest where no service can say which: it must fit this algorithm."""
    udig = name if ":" in name else f"{algorithm}:{name}"
    if not is_valid(udig):
        raise ambiguous(name)
    return udig


def ambiguous(digest: str, why: str = "") -> UsageError:
    udigs = candidates(digest)
    algorithms = " or ".join(map(algorithm_of, udigs))
    return UsageError(
        f"a digest of {len(digest)} digits may be {algorithms}{why}; name it, as in {udigs[0]}"
    )


def as_blobref(udig: str) -> str:
    return udig.replace("sha:", "sha1:").replace(":", "-")


def check_algorithm(name: str) -> str:
    if name not in ALGORITHMS:
        raise UsageError(f"unknown algorithm {name[:40]!r}: use one of {', '.join(ALGORITHMS)}")
    return name


def parse_algorithm(typed: str) -> str:
    name = typed.strip().lower()
    return check_algorithm(_ALIASES.get(name, name))
