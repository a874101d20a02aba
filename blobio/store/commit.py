"""The folders and files that one commit must sync before it may answer."""

from __future__ import annotations

import os
import stat

from blobio.blob import Closing
from blobio.unix.disk import FOLDER, Disk

# A folder is born with the sticky bit, and loses it once its own entry is known to be durable.
# So a process that did not make the folder can still tell whether the parent needs a sync.
_UNSYNCED = stat.S_ISVTX


class SyncSet(Closing):
    def __init__(self, disk: Disk, top: str) -> None:
        self._disk = disk
        self._top = top
        self._fds: dict[str, int] = {}
        self._newborn: list[tuple[int, int]] = []

    def add_folder(self, path: str) -> int:
        """Open a folder below the top, making it if need be, and return its descriptor."""
        if path in self._fds:
            return self._fds[path]
        try:
            fd = os.open(path, FOLDER)
        except FileNotFoundError:
            if path == self._top:
                raise
            self.add_folder(os.path.dirname(path))
            self._disk.make_folder(path, 0o777 | _UNSYNCED)
            fd = os.open(path, FOLDER)
        self._fds[path] = fd
        if self._disk.sync and path != self._top and (mode := os.fstat(fd).st_mode) & _UNSYNCED:
            self._newborn.append((fd, stat.S_IMODE(mode) & ~_UNSYNCED))
            self.add_folder(os.path.dirname(path))
        return fd

    def add_existing(self, path: str, fd: int, is_foreign: bool) -> None:
        """Add a file that another process wrote, and may not have synced."""
        if not self._disk.sync or path in self._fds:
            return
        self._fds[path] = os.dup(fd)
        folder = os.path.dirname(path)
        self.add_folder(folder)
        while is_foreign and folder != self._top:
            folder = os.path.dirname(folder)
            self.add_folder(folder)

    def __len__(self) -> int:
        return len(self._fds)

    def sync(self) -> None:
        self._disk.sync_all(list(self._fds.values()))
        for fd, mode in self._newborn:
            try:
                os.fchmod(fd, mode)
            except PermissionError:  # another user's folder: the next put syncs it again
                pass

    def close(self) -> None:
        self._newborn.clear()
        while self._fds:
            os.close(self._fds.popitem()[1])
