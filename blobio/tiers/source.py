"""Which upstream a cache's clean copies rely on, so that it can tell when that is replaced.

The file `source` in the cache's folder names the one that it met last. While `source.was` names an
earlier one, the copies are in doubt: they may be the only ones, so none is removed.
"""

from __future__ import annotations

import os

from blobio.udig import ALGORITHMS
from blobio.unix.disk import locked, names_in, remove

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.unix.disk import Disk


class Source:
    """An identity is `ORIGIN HOLDER`: the store at the top of the tree, and the way into it."""

    def __init__(self, folder: str, disk: Disk) -> None:
        self.folder = folder
        self._disk = disk
        self._now = f"{folder}/source"
        self._before = f"{folder}/source.was"

    def identity(self) -> str:
        return _read(self._now)

    def is_in_doubt(self) -> bool:
        return os.access(self._before, os.F_OK)

    def is_same_origin(self) -> bool:
        """If so, all that can be missing is what a root had not yet uploaded."""
        before, now = _read(self._before).split(), self.identity().split()
        return bool(now) and before[:1] == now[:1]

    def met(self, identity: str) -> None:
        if identity != self.identity():
            try:
                with locked(self.folder):
                    if identity != self.identity():
                        self.doubt()
                        self._disk.write_file(self._now, identity.encode())
            except OSError:  # the disk is full or read-only; the next meeting tries again
                pass

    def doubt(self) -> None:
        """This needs no room on the disk, once there has been a meeting."""
        if self.is_in_doubt():
            if self.identity() and not self.is_same_origin():  # a third might match the first
                os.truncate(self._before, 0)
        elif not ALGORITHMS.keys().isdisjoint(names_in(self.folder)):
            try:
                os.rename(self._now, self._before)
            except FileNotFoundError:
                self._disk.write_file(self._before, b"")

    def version(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._now)
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns

    def confirm(self, version: tuple[int, int] | None) -> None:
        """End the doubt, unless another upstream has been met since that version."""
        with locked(self.folder):
            if version == self.version():
                remove(self._before)

    def has_spaces(self) -> bool:
        """May the upstream have private blobs? A clean copy does not show its tenure."""
        return os.access(f"{self.folder}/spaces", os.F_OK)

    def note_spaces(self) -> None:
        if not self.has_spaces():
            self._disk.write_file(f"{self.folder}/spaces", b"")

    def inherit(self) -> None:
        """Make the folder. If the address has changed, that of the last one becomes it."""
        data = os.path.dirname(self.folder)
        earlier = [f"{data}/{name}" for name in names_in(data) if name.startswith("cache-")]
        if earlier and self.folder not in earlier:
            latest = max(earlier, key=os.path.getmtime)
            Source(latest, self._disk).doubt()
            os.rename(latest, self.folder)
        self._disk.make_folders(self.folder)


def _read(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(256).decode("latin-1")
    except OSError:
        return ""
