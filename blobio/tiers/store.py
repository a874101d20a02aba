"""A store whose disk is a cache in front of another service: a parent, or a bucket.

Where a blob lies says what it is. In data/cache-ID, which is named after the upstream, it is
clean: the upstream had it. Anywhere else it is dirty. So the dirty set needs no bookkeeping that a
crash could lose. A clean copy is served, but only the upstream can say that the blob is stored.
"""

from __future__ import annotations

from blobio.blob import Blob
from blobio.errors import EPERM, BlobioError, Corrupt, Failure, NotFound, not_found, refusal
from blobio.store.base import Claim, Pin, Store
from blobio.store.layout import Layout
from blobio.store.local import LocalStore
from blobio.tenure import OWNED, PRIVATE
from blobio.tiers import fill
from blobio.tiers.clean import CleanCopies
from blobio.tiers.identity import fingerprint
from blobio.tiers.upstream import OpenFile
from blobio.udig import is_empty

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterator, Sequence

    from blobio.names import Catalog
    from blobio.store.base import Blobs, Observer
    from blobio.store.intake import Intake
    from blobio.tiers.upstream import Upstream
    from blobio.unix.disk import Disk

_FETCHED_WHOLE = 4 << 20  # a blob up to this size is fetched and kept even for a range of it


def cache_name(upstream: str) -> str:
    return "cache-" + fingerprint(upstream)


class TieredStore(Store):
    """Reads through. Puts go to the upstream before they are acknowledged."""

    def __init__(self, data: str, disk: Disk, name: str, upstream: Upstream) -> None:
        self.upstream = upstream
        self.cache_name = name
        self.dirty = LocalStore(Layout(data, without=name), disk)
        self.clean = CleanCopies(data, name, disk)
        self._read_ahead: set[str] = set()  # misses that have been asked for, but not yet opened
        self._lacking: set[str] = set()  # what the last question found the upstream to lack

    def observe(self, observer: Observer) -> None:
        self.observer = observer
        self.dirty.observe(observer)
        self.clean.observe(observer)

    def close(self) -> None:
        self.dirty.close()

    def open(self, udig: str) -> Blob:
        return self._open([udig], 0)

    def open_many(self, udigs: Sequence[str]) -> Iterator[Blob | Failure]:
        for at in range(len(udigs)):
            try:
                yield self._open(udigs, at)
            except (BlobioError, OSError) as error:
                yield error

    def _open(self, udigs: Sequence[str], at: int) -> Blob:
        """Open one of several blobs. A miss brings those after it along."""
        blob = self.find(udig := udigs[at])
        if blob is None and is_empty(udig):
            return Blob(udig, 0, b"")
        was_read_ahead = udig in self._read_ahead
        self.observer.looked_up(is_hit=blob is not None and not was_read_ahead)
        if blob is None and not was_read_ahead and at + 1 < len(udigs):
            self.read_ahead(udigs[at:])
            blob = self.find(udig)
        self._read_ahead.discard(udig)
        return fill.fetch(self, udig) if blob is None else blob

    def read_ahead(self, udigs: Sequence[str]) -> int:
        """Fetch the small ones among these blobs together. Return how many were dealt with."""
        sizes = self.sizes_here(udigs)
        misses = dict.fromkeys(u for u, size in zip(udigs, sizes, strict=True) if size is None)
        self._read_ahead = fill.gather(self, list(misses))
        undone = misses.keys() - self._read_ahead
        return next((at for at, udig in enumerate(udigs) if udig in undone), len(udigs))

    def open_part(self, udig: str) -> Blob:
        if self.sizes_here([udig]) == [None]:
            (size,) = self.upstream.sizes([udig])
            if size is not None and size > _FETCHED_WHOLE:
                return _DistantBlob(self, udig, size)
        return self.open(udig)

    def find(self, udig: str) -> Blob | None:
        # An upload may move the blob from the second place to the first as we look.
        for place in (self.clean, self.dirty, self.clean):
            try:
                if (blob := place.find(udig)) is not None:
                    return blob
            except Corrupt:  # quarantined; the upstream may have it
                continue
        return None

    def eat(self, udig: str) -> None:
        # A copy that is in doubt is as good as dirty: it stays until the upstream has it.
        is_clean = self.clean.sizes([udig]) != [None] and not self.clean.source.is_in_doubt()
        if is_clean and self.sizes([udig]) == [None]:
            raise not_found(udig)
        super().eat(udig)

    def sizes_here(self, udigs: Sequence[str]) -> list[int | None]:
        return _first_answers(udigs, self.dirty.sizes, self.clean.sizes)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._sizes(udigs, self.upstream.sizes)

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._sizes(udigs, self.upstream.known_sizes)

    def _sizes(
        self, udigs: Sequence[str], ask: Callable[[Sequence[str]], list[int | None]]
    ) -> list[int | None]:
        sizes = _first_answers(udigs, self.dirty.sizes, ask)
        self._lacking = {udig for udig, size in zip(udigs, sizes, strict=True) if size is None}
        return sizes

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        found = dict(zip(udigs, self.dirty.tenures(udigs), strict=True))
        if lower := [udig for udig, tenure in found.items() if tenure != OWNED]:
            for udig, tenure in zip(lower, self.upstream.tenures(lower), strict=True):
                if tenure is not None:
                    found[udig] = max(tenure, found[udig] or PRIVATE)
        return [found[udig] for udig in udigs]

    def are_hidden(self, udigs: Sequence[str]) -> list[bool]:
        """Say of each blob whether it may be private. That is free where there are no spaces."""
        if not self.clean.source.has_spaces():
            return [False] * len(udigs)
        public = {u for u, t in zip(udigs, self.dirty.tenures(udigs), strict=True) if t}
        if rest := [u for u in udigs if not (u in public or self.clean.was_put(u))]:
            rest = [u for u, t in zip(rest, self.upstream.tenures(rest), strict=True) if not t]
        hidden = frozenset(rest)
        return [udig in hidden for udig in udigs]

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        # Ours first: a blob that is uploaded meanwhile is then in one list or in both.
        ours = self.dirty.list(after, limit)
        return sorted(dict([*self.upstream.list_page(after, limit), *ours]).items())[:limit]

    def receive(self, name: str) -> Intake:
        return self.dirty.receive(name)

    def commit(self, intakes: Sequence[Intake]) -> None:
        self._note_private(intakes)
        groups: dict[int, list[Intake]] = {}
        for intake in intakes:
            try:
                intake.seal()
                if intake.size:
                    groups.setdefault(intake.tenure, []).append(intake)
            except BlobioError as error:
                intake.failure = error
        for tenure, group in groups.items():
            self._send(group, tenure)
            self.clean.add([intake for intake in group if not intake.failure], tenure == OWNED)

    def _note_private(self, intakes: Sequence[Intake]) -> None:
        if any(intake.tenure == PRIVATE for intake in intakes):
            self.clean.source.note_spaces()

    def _send(self, intakes: Sequence[Intake], tenure: int) -> None:
        blobs = [OpenFile(i.udig, i.size, i.fd) if i.fd >= 0 else i.blob() for i in intakes]
        may_have = not self._lacking.issuperset(blob.udig for blob in blobs)
        self._lacking.difference_update(blob.udig for blob in blobs)
        answered = 0
        try:
            for failure in self.upstream.send(blobs, tenure, may_have):
                intakes[answered].failure = failure
                answered += 1
        except (BlobioError, OSError) as error:
            for intake in intakes[answered:]:
                intake.failure = error

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        try:
            return self.upstream.keep(udigs) if udigs else []
        except BlobioError as error:
            return [error] * len(udigs)

    def claim(self, udig: str) -> Claim:
        raise refusal(EPERM, "this server is a cache, and a cache refuses take")

    def catalog(self) -> Catalog:
        return self.upstream.catalog()

    def pin(self, name: str) -> Pin:
        return _UpstreamPin(self.upstream, name)

    def prune(self, delete: bool, grace: float, record: Callable[[Blobs], None]) -> tuple[int, int]:
        return self.upstream.prune(delete, grace)  # the records are those of whoever removes

    def collect(self, blobs: Blobs, grace: float, record: Callable[[Blobs], None]) -> None:
        """Only a whole prune can tell that no name upstream reaches them."""

    def flush(self) -> None:
        from blobio.tiers.drain import flush

        self.upstream.check()
        flush(self)

    def count_dirty(self) -> int:
        in_doubt = sum(1 for _ in self.clean.files()) if self.clean.source.is_in_doubt() else 0
        return in_doubt + sum(1 for _ in self.dirty.listing())

    def drop_clean(self, spared: Collection[str]) -> int:
        try:
            self._check_source()
        except BlobioError:
            pass
        return 0 if self.clean.source.is_in_doubt() else self.clean.drop(spared)

    def _check_source(self) -> None:
        self.upstream.check()
        if self.clean.source.is_in_doubt():
            self.flush()


class WriteBackStore(TieredStore):
    """Puts are acknowledged from the local disk, dirty. With `write_through`, once uploaded."""

    write_through = False

    def commit(self, intakes: Sequence[Intake]) -> None:
        self._note_private(intakes)
        self.dirty.commit(intakes)
        stored = [intake for intake in intakes if intake.size and not intake.failure]
        for intake, failure in zip(stored, self._settle([i.udig for i in stored]), strict=True):
            intake.failure = failure
            self.observer.grew(intake.size)

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        failures = dict(zip(udigs, self.dirty.keep(udigs), strict=True))
        here = [udig for udig, failure in failures.items() if not failure]
        elsewhere = [udig for udig, failure in failures.items() if failure]
        failures.update(zip(here, self._settle(here), strict=True))
        for udig, failure in zip(elsewhere, super().keep(elsewhere), strict=True):
            # Whatever the bucket's trouble is, a put can do without it.
            is_plain = failure is None or isinstance(failure, NotFound)
            failures[udig] = failure if is_plain else NotFound(f"{udig}: put it, since {failure}")
        return [failures[udig] for udig in udigs]

    def _sizes(
        self, udigs: Sequence[str], ask: Callable[[Sequence[str]], list[int | None]]
    ) -> list[int | None]:
        """With `write_through`, what a failed put has left here does not count as stored."""
        if not self.write_through:
            return super()._sizes(udigs, ask)
        here = [udig for udig, size in zip(udigs, self.dirty.sizes(udigs), strict=True) if size]
        self._settle(here)
        return _first_answers(udigs, ask)

    def _settle(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        try:
            return self.upload(udigs) if self.write_through and udigs else [None] * len(udigs)
        except (BlobioError, OSError) as error:
            return [error] * len(udigs)

    def upload(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        """Make these blobs clean, if they are dirty. Return each one's failure."""
        from blobio.tiers.drain import upload

        return upload(self, udigs)


class _DistantBlob(Blob):
    """A large blob that is fetched only if all of it is read."""

    def __init__(self, store: TieredStore, udig: str, size: int) -> None:
        super().__init__(udig, size, None)
        self._store = store

    def chunks(self) -> Iterator[bytes]:
        with self._store.open(self.udig) as blob:
            yield from blob.chunks()

    def range(self, offset: int, length: int) -> Iterator[bytes]:
        self._store.observer.looked_up(is_hit=False)
        for chunk in self._store.upstream.read_range(self.udig, offset, length) if length else ():
            self._store.observer.alive()
            length -= len(chunk)
            yield chunk
        if length:
            raise Corrupt(f"{self.udig}: the upstream's copy is shorter than it said")


class _UpstreamPin(Pin):
    def __init__(self, upstream: Upstream, name: str) -> None:
        self._upstream = upstream
        self._name = name

    def add(self, udigs: Sequence[str]) -> None:
        self._upstream.pin(self._name, udigs)

    def hold(self, udigs: Sequence[str], tenure: int) -> list[bool]:
        return self._upstream.hold(self._name, udigs, tenure)

    def release(self) -> None:
        self._upstream.release(self._name)


def _first_answers(
    udigs: Sequence[str], *askers: Callable[[Sequence[str]], list[int | None]]
) -> list[int | None]:
    found: dict[str, int | None] = dict.fromkeys(udigs)
    for ask in askers:
        if unknown := [udig for udig, size in found.items() if size is None]:
            found.update(zip(unknown, ask(unknown), strict=True))
    return [found[udig] for udig in udigs]
