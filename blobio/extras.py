"""The optional layers' libraries, and what to say when one is missing."""

from __future__ import annotations

from importlib.util import find_spec

from blobio.errors import BlobioError

_MODULES = {
    "posts": ("pika", "paramiko", "watchdog"),
    "s3": ("boto3",),
    "slots": ("cryptography", "zfec"),
}


def require(extra: str) -> None:
    """Check that an extra is installed, without loading it."""
    if missing := [name for name in _MODULES[extra] if find_spec(name) is None]:
        raise BlobioError(
            f"this needs the {extra} extra (missing: {', '.join(missing)}); "
            f"in blobio's source folder, run: pip install '.[{extra}]'"
        )
