"""One read-only file for each blob.

Whoever adds, removes or relies on a file holds the lock of the folder that it is in.
"""

from __future__ import annotations

import fcntl
import os

from blobio.blob import Blob
from blobio.errors import BlobioError, Corrupt, Failure, not_found
from blobio.store.base import Store
from blobio.store.commit import SyncSet
from blobio.store.files import FileBlob
from blobio.store.intake import Intake
from blobio.store.layout import Layout
from blobio.store.scratch import Scratch
from blobio.store.takes import TakeMarks
from blobio.tenure import OWNED
from blobio.udig import algorithm_of, is_empty
from blobio.unix.disk import Descriptor, Disk, locked, remove, still_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence

_MOST_OPEN = 400  # descriptors that a commit gathers before it syncs them


class TreeStore(Store):
    tenure = OWNED  # of all its blobs

    def __init__(self, layout: Layout, disk: Disk) -> None:
        self.disk = disk
        self.layout = layout
        self.scratch = Scratch(f"{layout.data}/tmp", disk)
        self.marks = TakeMarks(self.scratch)
        self.quarantine = f"{layout.data}/quarantine"

    def open(self, udig: str) -> Blob:
        blob = self.find(udig)
        if blob is not None:
            return blob
        if is_empty(udig):
            return Blob(udig, 0, b"")
        raise not_found(udig)

    def find(self, udig: str, lasting: bool = False) -> FileBlob | None:
        for path in self.layout.lasting_paths(udig) if lasting else self.layout.paths(udig):
            try:
                return self.open_copy(udig, path)
            except FileNotFoundError:
                pass
        return None

    def open_copy(self, udig: str, path: str) -> FileBlob:
        return FileBlob(self, udig, path, os.open(path, os.O_RDONLY))

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return [self._size(udig) for udig in udigs]

    def _size(self, udig: str) -> int | None:
        for path in self.layout.paths(udig):
            try:
                return os.stat(path).st_size
            except FileNotFoundError:
                pass
        return 0 if is_empty(udig) else None

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        page: list[tuple[str, int]] = []
        while udigs := self.layout.next_udigs(after, wanted := limit - len(page)):
            page += [(udig, size) for udig in udigs if (size := self._size(udig)) is not None]
            if len(page) == limit or len(udigs) < wanted:
                break
            after = udigs[-1]  # some were taken meanwhile, and a short page would mean the end
        return page

    def receive(self, name: str) -> Intake:
        return Intake(self.scratch, name)

    def commit(self, intakes: Sequence[Intake]) -> None:
        """Write and sync the files, then name them, then sync the names."""
        files = [intake.fd for intake in intakes if intake.fd >= 0]
        with SyncSet(self.disk, self.layout.data) as names:
            try:
                new = [intake for intake in intakes if self._prepare(intake, names)]
                fresh = [intake.fd for intake in new]
                early = [fd for fd in files if fd in fresh]
                self.disk.sync_all(early + [fd for fd in fresh if fd not in early])
                for intake in new:
                    self._place(intake, names)
                names.sync()
                self.marks.void([intake.udig for intake in new])  # begun since the name appeared
            except OSError as error:
                for intake in intakes:
                    intake.failure = intake.failure or error

    def _prepare(self, intake: Intake, names: SyncSet) -> bool:
        """Return whether the intake is a new blob, now written to its scratch file."""
        _make_room(names)
        try:
            intake.seal()
            if intake.size == 0 or self._rely_on(intake.udig, names):
                return False
            intake.spill()
        except (BlobioError, OSError) as error:
            intake.failure = error
            return False
        return True

    def _place(self, intake: Intake, names: SyncSet) -> None:
        path = self.layout.path(intake.udig)
        try:
            folder = names.add_folder(path.rpartition("/")[0])
            while True:
                fcntl.flock(folder, fcntl.LOCK_EX)
                try:
                    if not os.access(path, os.F_OK):
                        self.marks.void([intake.udig])
                        intake.move_to(path)
                        return
                finally:
                    fcntl.flock(folder, fcntl.LOCK_UN)
                if self._rely_on(intake.udig, names):  # an identical put won the race
                    return
        except (BlobioError, OSError) as error:
            intake.failure = error

    def _rely_on(self, udig: str, names: SyncSet) -> bool:
        """If an intact copy is here, shield it from takes under way and see that it is synced."""
        damaged = 0
        while True:
            try:
                blob = self.find(udig, lasting=True)
                if blob is None:
                    return False
                with blob:
                    blob.verify()
                    if self._shield(blob):
                        names.add_existing(blob.path, blob.fd, blob.path != self.layout.path(udig))
                        return True
            except Corrupt:
                damaged += 1
                if damaged > len(self.layout.paths(udig)):  # it cannot be moved away
                    raise

    def _shield(self, blob: FileBlob) -> bool:
        try:
            with locked(os.path.dirname(blob.path)):
                self.marks.void([blob.udig])
                return still_names(blob.path, blob.fd)
        except FileNotFoundError:  # taken, and its folder trimmed
            return False

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        failures: dict[str, Failure] = {}
        with SyncSet(self.disk, self.layout.data) as names:
            try:
                for udig in udigs:
                    _make_room(names)
                    try:
                        if not (is_empty(udig) or self._rely_on(udig, names)):
                            raise not_found(udig)
                    except (BlobioError, OSError) as error:
                        failures[udig] = error
                names.sync()
            except OSError as error:
                return [error] * len(udigs)
        return [failures.get(udig) for udig in udigs]

    def present(self, udigs: Sequence[str], lasting: bool = False) -> Sequence[str]:
        """Return those that are here. If the tree has nothing like them, none is looked for."""
        if len(udigs) > 4 and not self.layout.has_trees_for({algorithm_of(u) for u in udigs}):
            return []
        found, paths = [], self.layout.lasting_paths if lasting else self.layout.paths
        for udig in udigs:
            for path in paths(udig):
                if os.access(path, os.F_OK):
                    found.append(udig)
                    break
        return found

    def secure(self, udigs: Iterable[str]) -> None:
        """See that those of these blobs that are here are synced, without reading them."""
        with SyncSet(self.disk, self.layout.data) as names:
            for udig in udigs:
                _make_room(names)
                for path in filter(os.path.exists, self.layout.paths(udig)):
                    with Descriptor(os.open(path, os.O_RDONLY)) as file:
                        names.add_existing(path, file.fd, path != self.layout.path(udig))
            names.sync()

    def secure_absence(self, udig: str) -> None:
        """Another process may have removed the blob's file, and not synced that."""
        for folder in filter(os.path.isdir, map(os.path.dirname, self.layout.paths(udig))):
            try:
                self.disk.sync_folder(folder)
            except FileNotFoundError:
                pass

    def forget(
        self, udigs: Sequence[str], is_allowed: Callable[[], bool] = lambda: True
    ) -> set[str]:
        """Remove every copy durably, if that is still allowed under its lock. Return which went."""
        gone, folders = set(), set()
        for udig in udigs:
            for path in filter(os.path.exists, reversed(self.layout.paths(udig))):
                try:
                    with locked(folder := os.path.dirname(path)):
                        if is_allowed() and remove(path):
                            gone.add(udig)
                            folders.add(folder)
                except FileNotFoundError:  # taken, and its folder trimmed
                    pass
        for folder in folders:
            try:
                self.disk.sync_folder(folder)
            except FileNotFoundError:
                continue
            if self.layout.is_legacy(folder) and not self.observer.emptied(folder):
                self.layout.trim(folder)
        return gone


def _make_room(names: SyncSet) -> None:
    if len(names) >= _MOST_OPEN:
        names.sync()
        names.close()
