"""A cache's copies of blobs that its upstream has: files that are never synced.

A file's modification time is that of its last use. It has the sticky bit if the blob was put
through this cache as an owned one, and so is this cache's to offer again after a failover.
"""

from __future__ import annotations

import os
import stat
import time

from blobio.store.layout import Layout
from blobio.store.space import FreeSpace
from blobio.store.tree import TreeStore
from blobio.tiers.source import Source
from blobio.unix.disk import FOLDER, Descriptor, Disk, remove

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator, Sequence

    from blobio.blob import Blob
    from blobio.store.files import FileBlob
    from blobio.store.intake import Intake

_MOST_AHEAD = 64 << 20


class CleanCopies(TreeStore):
    """To fail at keeping a copy is no failure."""

    def __init__(self, data: str, name: str, disk: Disk) -> None:
        super().__init__(Layout(data, only=name), Disk(False, disk.owner))
        self.source = Source(f"{data}/{name}", disk)
        self.size_limit = 0  # --cache-size; 0 is no bound
        self.space = FreeSpace(data)

    def find(self, udig: str, lasting: bool = False) -> FileBlob | None:
        if (blob := super().find(udig, lasting)) is not None:
            now = time.time_ns()
            try:
                os.utime(blob.fd, ns=(now, now))
            except OSError:  # a read-only disk still serves
                pass
        return blob

    def has_room_for(self, size: int, is_on_disk: bool = False) -> bool:
        return size <= (self.size_limit or size) and (is_on_disk or size < self.space.usable())

    def room_ahead(self) -> int:
        """Return how much can be fetched early, and still be here when it is wanted."""
        return max(0, min(_MOST_AHEAD, self.space.usable() // 4, self.size_limit // 4 or 1 << 62))

    def add(self, intakes: Sequence[Intake], were_put: bool = False) -> None:
        # One that is already in a file takes no more of the disk.
        kept = [each for each in intakes if self.has_room_for(each.size, bool(each.path))]
        self.commit(kept)
        for intake in kept:
            if not intake.failure:
                self._added(intake.udig, intake.size, were_put)
            intake.failure = None

    def add_blobs(self, blobs: Sequence[Blob], were_put: bool = False) -> None:
        """A large blob must be an open file, which gets a second name here."""
        intakes = []
        try:
            for blob in blobs:
                if blob.data is None:
                    self._link(blob, were_put)
                else:
                    intakes.append(intake := self.receive(blob.udig))
                    intake.write(blob.data)
            self.add(intakes, were_put)
        finally:
            for intake in intakes:
                intake.close()

    def _link(self, blob: Blob, was_put: bool) -> None:
        path = self.layout.path(blob.udig)
        try:
            self.disk.make_folders(os.path.dirname(path))
            remove(path)
            with Descriptor(os.open("/proc/self/fd", FOLDER)) as descriptors:
                os.link(str(blob.descriptor()), path, src_dir_fd=descriptors.fd)
        except OSError:  # the disk is full, or the blob's tree is on another
            return
        self._added(blob.udig, 0, was_put)

    def _added(self, udig: str, size: int, was_put: bool) -> None:
        self.observer.grew(size)
        try:
            if was_put:
                os.chmod(path := self.layout.path(udig), os.stat(path).st_mode | stat.S_ISVTX)
        except OSError:
            pass

    def was_put(self, udig: str) -> bool:
        try:
            return bool(os.stat(self.layout.path(udig)).st_mode & stat.S_ISVTX)
        except FileNotFoundError:
            return False

    def files(self) -> Iterator[tuple[str, str]]:
        for udig in self.layout.all_udigs():
            yield udig, self.layout.path(udig)

    def drop(self, spared: Collection[str]) -> int:
        dropped = 0
        for udig, path in self.files():
            self.observer.progress()
            dropped += udig not in spared and remove(path)
        return dropped
