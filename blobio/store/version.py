"""data/format: the version of a root's format.

A root stays at 1, which every release reads, until it first holds packs or names.
"""

from __future__ import annotations

import os

from blobio.errors import RootError
from blobio.unix.disk import Disk

FIRST, NEWEST = 1, 2


def read_version(data: str) -> int:
    """Return 0 if the root does not say, as one of a C server's does not."""
    try:
        with open(f"{data}/format", "rb") as file:
            text = file.read(64).strip()
    except FileNotFoundError:
        return 0
    if not text.strip(b"\0"):  # a power cut, under the --no-sync of an earlier release
        return 0
    if not text.isdigit() or int(text) < FIRST:
        raise RootError(f"{data}/format should hold a version number, not {text!r}")
    if int(text) > NEWEST:
        raise RootError(
            f"{os.path.dirname(data)} has format version {int(text)}, and this release reads up "
            f"to {NEWEST}; upgrade blobio"
        )
    return int(text)


def write_version(data: str, disk: Disk, version: int) -> None:
    """It is synced whatever the settings, so that the root opens after a power cut."""
    Disk(True, disk.owner).write_file(f"{data}/format", b"%d\n" % version)


def upgrade(data: str, disk: Disk) -> None:
    if read_version(data) < NEWEST:
        from blobio.unix.status_socket import read_status

        root = os.path.dirname(data)
        if (status := read_status(root)) and b"'newest_format'" not in status:
            raise RootError(f"the server on {root} is too old to read packs; upgrade it first")
        write_version(data, disk, NEWEST)
