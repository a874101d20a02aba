"""What tells a root's disk from the one that replaces it."""

from __future__ import annotations

import os

from blobio.udig import udig_of
from blobio.unix.disk import locked

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.root import Root


def identity_of(root: Root) -> str:
    """The inode counts too, since a copy of a root may be older than what its caches hold."""
    path = f"{root.path}/data/identity"
    try:
        if not os.path.exists(path):
            with locked(f"{root.path}/etc"):
                if not os.path.exists(path):
                    root.disk.write_file(path, os.urandom(16).hex().encode() + b"\n")
        with open(path, "rb") as file:
            return fingerprint(f"{file.read(64)!r} {os.fstat(file.fileno()).st_ino}")
    except OSError:  # the disk is full or read-only
        return fingerprint(f"{root.path} {os.stat(f'{root.path}/data').st_ino}")


def fingerprint(text: str) -> str:
    return udig_of("sha256", text.encode(errors="replace"))[-16:]
