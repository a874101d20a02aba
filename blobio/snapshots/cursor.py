"""Reaching the folders below one folder, at any depth, without following a link."""

from __future__ import annotations

from blobio.blob import Closing
from blobio.files.folders import open_inside
from blobio.unix.disk import Descriptor


class Cursor(Closing):
    """Keeps the last folder open, since the next path is mostly in it too."""

    def __init__(self, top: int) -> None:
        self.top = top
        self._path = ""
        self._open = Descriptor(-1)

    def folder(self, path: str) -> int:
        """Return a descriptor that is good until the next call."""
        if not path:
            return self.top
        if path != self._path:
            start, rest = self.top, path
            if self._path and path.startswith(f"{self._path}/"):
                start, rest = self._open.fd, path[len(self._path) + 1 :]
            fd = open_inside(start, rest.split("/"), create=False)
            self.close()
            self._path, self._open = path, Descriptor(fd)
        return self._open.fd

    def place(self, path: str) -> tuple[int, str]:
        """Return a path's folder, and its name in that."""
        folder, _, name = path.rpartition("/")
        return self.folder(folder), name

    def close(self) -> None:
        self._path = ""
        self._open.close()
