"""A store whose disk is a cache in front of another service: a parent, or a bucket.

Where a blob lies says what it is. In data/cache-ID, which is named after the upstream, it is
clean: the upstream has it. Anywhere else it is dirty. So the dirty set needs no bookkeeping that a
crash could lose, and a new upstream finds everything dirty.
"""

from __future__ import annotations

import os
import time

from blobio.blob import SMALL, Blob
from blobio.errors import EPERM, BlobioError, Corrupt, Failure, Refused, not_found, refusal
from blobio.store.base import Claim, Store
from blobio.store.layout import Layout
from blobio.store.space import FreeSpace
from blobio.store.tree import TreeStore
from blobio.tiers.fill import fetch
from blobio.udig import is_empty, udig_of
from blobio.unix.disk import Disk, locked, remove, still_names, try_lock
from blobio.unix.parallel import batched

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator, Sequence

    from blobio.store.base import Observer
    from blobio.store.files import FileBlob
    from blobio.store.intake import Intake
    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 256, 8 << 20


def cache_name(upstream: str) -> str:
    return "cache-" + udig_of("sha256", upstream.encode(errors="replace"))[-16:]


class TieredStore(Store):
    """Reads through. Puts go to the upstream before they are acknowledged."""

    def __init__(self, data: str, disk: Disk, name: str, upstream: Transport) -> None:
        self.upstream = upstream
        self.cache_name = name
        self.dirty = TreeStore(Layout(data, without=name), disk)
        self.clean = TreeStore(Layout(data, only=name), Disk(False, disk.owner))
        self.cache_size = 0  # 0: no bound
        self.space = FreeSpace(data)

    def observe(self, observer: Observer) -> None:
        self.observer = self.dirty.observer = self.clean.observer = observer

    def open(self, udig: str) -> Blob:
        blob = self.find(udig)
        if blob is None and is_empty(udig):
            return Blob(udig, 0, b"")
        self.observer.looked_up(is_hit=blob is not None)
        return fetch(self, udig) if blob is None else blob

    def find(self, udig: str) -> FileBlob | None:
        # An upload may move the file from the second tree to the first as we look.
        for tree in (self.clean, self.dirty, self.clean):
            try:
                blob = tree.find(udig)
            except Corrupt:  # quarantined; the upstream may have it
                continue
            if blob is not None:
                if self.cache_size and tree is self.clean:
                    _touch(blob.fd)
                return blob
        return None

    def has_room_for(self, size: int) -> bool:
        return size < self.space.usable() and size <= (self.cache_size or size)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        found: dict[str, int | None] = dict.fromkeys(udigs)
        for source in (self.dirty, self.clean, self.upstream):
            if unknown := [udig for udig, size in found.items() if size is None]:
                found.update(zip(unknown, source.sizes(unknown), strict=True))
        return [found[udig] for udig in udigs]

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        # Ours first: a blob that is uploaded meanwhile is then in one list or in both.
        ours = self.dirty.list(after, limit)
        return sorted({*ours, *self.upstream.list_page(after, limit)})[:limit]

    def receive(self, name: str) -> Intake:
        return self.dirty.receive(name)

    def commit(self, intakes: Sequence[Intake]) -> None:
        unanswered = []
        for intake in intakes:
            try:
                intake.seal()
                unanswered += [intake] * (intake.size > 0)
            except BlobioError as error:
                intake.failure = error
        accepted = []
        try:
            for result in self.upstream.put_many([intake.blob() for intake in unanswered]):
                intake = unanswered.pop(0)
                if isinstance(result, BlobioError):
                    intake.failure = result
                else:
                    accepted.append(intake)
        except (BlobioError, OSError) as error:
            for intake in unanswered:
                intake.failure = error
        self.cache([intake for intake in accepted if self.has_room_for(intake.size)])

    def cache(self, intakes: Sequence[Intake]) -> None:
        """Keep copies of blobs that the upstream has. To fail at that is no failure."""
        self.clean.commit(intakes)
        for intake in intakes:
            intake.failure = None
            self.observer.grew(intake.size)

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        try:
            kept = self.upstream.keep_many(udigs)
        except BlobioError as error:
            return [error] * len(udigs)
        return [
            None if is_kept else not_found(udig) for udig, is_kept in zip(udigs, kept, strict=True)
        ]

    def claim(self, udig: str) -> Claim:
        raise refusal(EPERM, "this server is a cache, and a cache refuses take")

    def flush(self) -> None:
        """Upload all that is dirty. Go on past a blob that is refused, and then raise that."""
        refused: Failure | None = None
        for batch in batched(self.dirty.listing(), _BATCH, lambda entry: entry[1], _BATCH_BYTES):
            self.observer.progress()
            failures = self.upload([udig for udig, _ in batch])
            refused = refused or next(filter(None, failures), None)
        if refused:
            raise refused

    def upload(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        """Make these blobs clean. Return each one's refusal, and raise if the upstream is down."""
        failures: dict[str, Failure] = {}
        small: dict[str, tuple[Blob, str]] = {}
        for udig in udigs:
            try:
                blob = self.dirty.find(udig)
                if blob is None:
                    continue
                with blob:
                    if blob.size <= SMALL:
                        small[udig] = Blob(udig, blob.size, blob.data), blob.path
                    else:
                        self._upload_large(blob)
            except (Refused, OSError) as error:
                failures[udig] = error
        results = list(self.upstream.put_many([blob for blob, _ in small.values()]))
        for (udig, (_, path)), result in zip(small.items(), results, strict=True):
            if isinstance(result, BlobioError):
                failures[udig] = result
            else:
                self._mark_clean(udig, path)
        return [failures.get(udig) for udig in udigs]

    def _upload_large(self, blob: FileBlob) -> None:
        while not try_lock(blob.fd):  # another is sending it
            self.observer.progress()
            time.sleep(0.05)
        if still_names(blob.path, blob.fd):
            self.upstream.put(blob)
            self._mark_clean(blob.udig, blob.path)

    def _mark_clean(self, udig: str, path: str) -> None:
        """Nothing is synced: if a crash undoes this, the blob is dirty again."""
        target = self.clean.layout.path(udig)
        self.clean.disk.make_folders(os.path.dirname(target))
        try:
            with locked(os.path.dirname(path)):
                try:
                    os.rename(path, target)
                except OSError:  # its tree is on another disk, or it has just been moved
                    os.unlink(path)
        except FileNotFoundError:
            return
        self.dirty.layout.trim(os.path.dirname(path))

    def count_dirty(self) -> int:
        return sum(1 for _ in self.dirty.layout.all_udigs())

    def drop_clean(self, spared: Collection[str]) -> int:
        dropped = 0
        for udig, path in self.clean_files():
            self.observer.progress()
            dropped += udig not in spared and remove(path)
        return dropped

    def clean_files(self) -> Iterator[tuple[str, str]]:
        for udig in self.clean.layout.all_udigs():
            yield udig, self.clean.layout.path(udig)


class WriteBackStore(TieredStore):
    """Puts are acknowledged from the local disk, dirty. With `write_through`, once uploaded."""

    write_through = False

    def commit(self, intakes: Sequence[Intake]) -> None:
        self.dirty.commit(intakes)
        stored = [intake for intake in intakes if intake.size and not intake.failure]
        for intake in stored:
            self.observer.grew(intake.size)
        for intake, failure in zip(stored, self._settle([i.udig for i in stored]), strict=True):
            intake.failure = failure

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        failures = dict(zip(udigs, self.dirty.keep(udigs), strict=True))
        here = [udig for udig, failure in failures.items() if not failure]
        elsewhere = [udig for udig, failure in failures.items() if failure]
        failures.update(zip(here, self._settle(here), strict=True))
        failures.update(zip(elsewhere, super().keep(elsewhere), strict=True))
        return [failures[udig] for udig in udigs]

    def _settle(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        try:
            return self.upload(udigs) if self.write_through and udigs else [None] * len(udigs)
        except (BlobioError, OSError) as error:
            return [error] * len(udigs)


def _touch(fd: int) -> None:
    """A clean file's modification time is that of its last use."""
    now = time.time_ns()
    try:
        os.utime(fd, ns=(now, now))
    except OSError:  # a read-only disk still serves
        pass
