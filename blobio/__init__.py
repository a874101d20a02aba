"""Store and fetch immutable blobs by digest.

    with blobio.connect("localhost:1797") as blobs:
        udig = blobs.put(b"hello, world\\n")
        assert blobs.get(udig) == b"hello, world\\n"

The names in `__all__` are the public API. Every submodule is private.
"""

from __future__ import annotations

from blobio.errors import (
    BlobioError,
    Conflict,
    Corrupt,
    Denied,
    NoSpace,
    NotFound,
    ProtocolError,
    Refused,
    RootError,
    SourceChanged,
    TooLarge,
    Unavailable,
    Unsupported,
    UsageError,
    VerificationError,
    WrongDigest,
)

__version__ = "0.1.0"
__all__ = [
    "BlobioError",
    "Client",
    "Conflict",
    "Corrupt",
    "Denied",
    "NoSpace",
    "NotFound",
    "ProtocolError",
    "Refused",
    "RootError",
    "SourceChanged",
    "TooLarge",
    "Unavailable",
    "Unsupported",
    "UsageError",
    "VerificationError",
    "Version",
    "WrongDigest",
    "connect",
]

# Loaded on first use: the server imports this package too, and each fork copies what it holds.
_HOMES = {"Client": "blobio.client", "connect": "blobio.client", "Version": "blobio.names"}

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.client import Client, connect
    from blobio.names import Version
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'blobio' has no attribute {name!r}")
        return getattr(__import__(_HOMES[name], fromlist=[name]), name)

    def __dir__() -> list[str]:
        return __all__
