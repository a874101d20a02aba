"""The optional layers' libraries, and what to say when one is missing."""

from __future__ import annotations

import sys
from importlib.util import find_spec

from blobio.errors import BlobioError

_MODULES = {
    "posts": ("pika", "paramiko"),
    "s3": ("boto3",),
    "slots": ("cryptography", "zfec"),
}


def require(extra: str) -> None:
    """Check that an extra is installed, without loading it."""
    if missing := [name for name in _MODULES[extra] if find_spec(name) is None]:
        raise BlobioError(
            f"this needs the {extra} extra (missing: {', '.join(missing)}); "
            f"run: {_install_command(extra)}"
        )


def _install_command(extra: str) -> str:
    """Name this very Python, since under pipx the `pip` on the path is another's."""
    import shlex
    from importlib.metadata import PackageNotFoundError, requires

    try:
        marked = [line.partition(";") for line in requires("blobio") or []]
    except PackageNotFoundError:
        marked = []
    wanted = [name.strip() for name, _, marker in marked if f'"{extra}"' in marker]
    return shlex.join([sys.executable, "-m", "pip", "install", *(wanted or _MODULES[extra])])
