"""The store on a local disk: one read-only file for each blob.

Whoever adds, removes or relies on a name holds the lock of the folder that it is in. A take marks
its blob with a file in data/tmp; a put removes that mark, and an unmarked take forgets nothing.
"""

from __future__ import annotations

import fcntl
import os

from blobio.blob import Blob
from blobio.errors import EBUSY, EPERM, BlobioError, Corrupt, Failure, NotFound, not_found, refusal
from blobio.store.base import Claim, Store
from blobio.store.commit import SyncSet
from blobio.store.files import FileBlob
from blobio.store.intake import Intake
from blobio.store.layout import Layout
from blobio.store.scratch import Scratch
from blobio.udig import is_empty
from blobio.unix.disk import Disk, locked, remove, still_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

_MOST_OPEN = 400  # descriptors that a commit gathers before it syncs them


class TreeStore(Store):
    def __init__(self, layout: Layout, disk: Disk) -> None:
        self.disk = disk
        self.layout = layout
        self.scratch = Scratch(f"{layout.data}/tmp", disk)
        self.quarantine = f"{layout.data}/quarantine"

    def open(self, udig: str) -> Blob:
        blob = self.find(udig)
        if blob is not None:
            return blob
        if is_empty(udig):
            return Blob(udig, 0, b"")
        raise not_found(udig)

    def find(self, udig: str) -> FileBlob | None:
        for path in self.layout.paths(udig):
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
        while udigs := self.layout.next_udigs(after, limit):
            page = [(udig, size) for udig in udigs if (size := self._size(udig)) is not None]
            if page:
                return page
            after = udigs[-1]  # all taken meanwhile; an empty page would mean the end
        return []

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
                for intake in new:  # a take may have begun since the name appeared
                    self._void_takes(intake.udig)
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
                blob = self.find(udig)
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
                self._void_takes(blob.udig)
                return still_names(blob.path, blob.fd)
        except FileNotFoundError:  # taken, and its folder trimmed
            return False

    def _void_takes(self, udig: str) -> None:
        mark = self.take_mark(udig)
        if os.access(mark, os.F_OK):
            remove(mark)

    def take_mark(self, udig: str) -> str:
        return f"{self.scratch.folder}/take-{udig}"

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

    def claim(self, udig: str) -> Claim:
        if is_empty(udig):
            raise refusal(EPERM, f"{udig}: the empty blob always exists, and cannot be taken")
        return _FileClaim(self, udig)

    def remove_file(self, path: str) -> None:
        """Remove one copy, durably. The caller holds whatever lock it needs."""
        if remove(path):
            folder = os.path.dirname(path)
            try:
                self.disk.sync_folder(folder)
            except FileNotFoundError:
                return
            if self.layout.is_legacy(folder) and not self.observer.emptied(folder):
                self.layout.trim(folder)


def _make_room(names: SyncSet) -> None:
    if len(names) >= _MOST_OPEN:
        names.sync()
        names.close()


class _FileClaim(Claim):
    blob: FileBlob

    def __init__(self, store: TreeStore, udig: str) -> None:
        self._store = store
        self._mark = store.take_mark(udig)
        blob = store.find(udig)
        if blob is None:
            raise not_found(udig)
        self.blob = blob
        try:
            self._mark_fd = store.scratch.hold(self._mark, os.O_RDONLY, fcntl.LOCK_SH)
        except BaseException:
            blob.close()
            raise

    def forget(self) -> None:
        blob, store = self.blob, self._store
        try:
            with locked(os.path.dirname(blob.path)):
                if still_names(self._mark, self._mark_fd) and still_names(blob.path, blob.fd):
                    paths = store.layout.paths(blob.udig)
                    # Copies that readers would try first were put after this take began.
                    for path in reversed(paths[paths.index(blob.path) :]):
                        store.remove_file(path)
                    return
        except FileNotFoundError:
            pass
        try:
            store.open(blob.udig).close()
        except NotFound:  # another take removed it
            return
        raise refusal(EBUSY, f"{blob.udig}: put again during the take, so the server keeps it")

    def close(self) -> None:
        self.blob.close()
        if self._mark_fd >= 0:
            os.close(self._mark_fd)
            self._mark_fd = -1
            try:
                self._store.scratch.remove_if_free(self._mark)
            except OSError:  # a sweep will have it
                pass
