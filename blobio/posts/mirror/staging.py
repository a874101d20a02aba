"""Files that are being downloaded."""

from __future__ import annotations

import os
from collections.abc import Iterable

from blobio.blob import SMALL, Closing
from blobio.unix.disk import names_in, remove, write_growing

_SUFFIX = ".part"


class StagedFile(Closing):
    """Written whole at its creation. Closing removes it, unless it has been moved."""

    def __init__(self, staging: str, chunks: Iterable[bytes]) -> None:
        self.path = f"{staging}/{os.urandom(8).hex()}{_SUFFIX}"
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            self.fd = os.open(self.path, flags, 0o666)
        except FileNotFoundError:
            os.makedirs(staging, exist_ok=True)
            self.fd = os.open(self.path, flags, 0o666)
        self.size = 0
        try:
            for chunk in chunks:
                self.size += len(chunk)
                write_growing(self.fd, chunk, self.size)
        except BaseException:
            self.close()
            raise

    def sync_if_large(self) -> None:
        """Spare the commit, which other files share, a long wait."""
        if self.size > SMALL:
            os.fsync(self.fd)

    def move(self, name: str, folder: int | None = None) -> None:
        os.rename(self.path, name, dst_dir_fd=folder)
        self.path = ""

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1
            if self.path:
                remove(self.path)


def sweep(staging: str) -> None:
    """Remove the files that a run left unfinished, and the folder if that empties it."""
    for name in names_in(staging):
        if name.endswith(_SUFFIX):
            remove(f"{staging}/{name}")
    try:
        os.rmdir(staging)
    except OSError:
        pass
