"""The room on a store's disk."""

from __future__ import annotations

import os

from blobio.errors import NoSpace


class FreeSpace:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.floor = 0  # --min-free

    def total(self) -> int:
        usage = os.statvfs(self._folder)
        return usage.f_bavail * usage.f_frsize

    def usable(self) -> int:
        return self.total() - self.floor

    def require(self, size: int) -> None:
        if self.usable() < size:
            cause = ": the server is down to its --min-free" if self.floor else ""
            raise NoSpace(f"No space left on device{cause}")
