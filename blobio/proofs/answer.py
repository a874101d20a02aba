"""Proof of storage: the SHA-256 of a nonce followed by a list of blobs."""

from __future__ import annotations

from blobio.errors import UsageError
from blobio.udig import new_hasher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.udig import Hasher


def begin_proof(nonce: str) -> Hasher:
    """The nonce is hex on the wire, and its bytes are what is hashed."""
    if not 32 <= len(nonce) <= 128 or len(nonce) % 2 or nonce.strip("0123456789abcdef"):
        raise UsageError("a nonce is 16 to 64 bytes, in lower-case hex")
    return new_hasher("sha256", bytes.fromhex(nonce))
