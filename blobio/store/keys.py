"""A udig as a database's key: half as long, and in the same order."""

from __future__ import annotations


def key_of(udig: str) -> bytes:
    at = udig.index(":") + 1
    return udig[:at].encode() + bytes.fromhex(udig[at:])


def udig_of_key(key: bytes) -> str:
    algorithm, _, digest = key.partition(b":")
    return f"{algorithm.decode('latin-1')}:{digest.hex()}"
