"""Sending upstream what only this disk has. One blob's failure costs that blob alone."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol

from blobio.blob import PAGE, SMALL, Blob
from blobio.errors import (
    BlobioError,
    Failure,
    Refused,
    VerificationError,
    WrongDigest,
    as_refusal,
    refusal,
)
from blobio.names import Catalog
from blobio.store.base import Observer
from blobio.store.local import LocalStore
from blobio.tenure import OWNED, PRIVATE
from blobio.tiers.clean import CleanCopies
from blobio.tiers.upstream import Down, OpenFile, Upstream
from blobio.unix.disk import locked
from blobio.unix.parallel import batched

Failures = Iterator[tuple[str, Failure]]  # a udig or a name, and why it is still only here

_JOB_WEIGHT, _MOST_WEIGHT = 4 << 20, 32 << 20
_LEAST_WEIGHT = 32 << 10


class Cache(Protocol):
    """What a drain needs of the store that it drains."""

    upstream: Upstream
    dirty: LocalStore
    clean: CleanCopies
    observer: Observer

    def catalog(self) -> Catalog: ...


def flush(store: Cache) -> None:
    """Go on past what is refused, and then raise the first refusal."""
    raise_first(push(store))


def raise_first(failures: Failures) -> None:
    if first := next(failures, None):
        others = sum(1 for _ in failures)
        error = as_refusal(first[1])
        sentence = str(error) if first[0] in str(error) else f"{first[0]}: {error}"
        raise refusal(error.errno, sentence + f"; {others:,} more failed too" * bool(others))


def push(store: Cache, skipped: Container[str] = ()) -> Failures:
    """Make all that is dirty clean. Raise if the upstream is down."""
    # Pushes take turns, so that no blob is sent twice.
    with locked(store.clean.scratch.folder, pulse=store.observer.progress):
        source = store.clean.source
        while source.is_in_doubt():
            store.upstream.check()  # what to offer depends on who it is
            version = source.version()
            _offer(store)
            source.confirm(version)
        if store.dirty.packs() and store.dirty.catalog().page("", "", 1):
            yield from _hand_over_names(store)
        yield from _upload(store, (u for u, _ in store.dirty.listing() if u not in skipped))


def upload(store: Cache, udigs: Sequence[str]) -> list[Failure | None]:
    failures = dict(_upload(store, dict.fromkeys(udigs)))
    return [failures.get(udig) for udig in udigs]


def _upload(store: Cache, udigs: Iterable[str]) -> Failures:
    def make_clean(blobs: list[Blob], tenure: int) -> None:
        named = store.dirty.named_among([blob.udig for blob in blobs])  # their names go up first
        blobs = [blob for blob in blobs if blob.udig not in named]
        if tenure == PRIVATE:
            store.clean.source.note_spaces()
        store.clean.add_blobs(blobs, tenure == OWNED)
        if tenure == OWNED:
            store.dirty.forget([blob.udig for blob in blobs])
        else:  # a put may have raised its tenure since, and then it must go up again
            store.dirty.forget_below([blob.udig for blob in blobs], tenure + 1)

    def with_tenures() -> Iterator[tuple[str, int]]:
        for batch in batched(udigs, 256):
            found = zip(batch, store.dirty.tenures(batch), strict=True)
            yield from ((udig, tenure) for udig, tenure in found if tenure is not None)

    return _Sender(store, store.dirty.find, make_clean).send(with_tenures())


def _offer(store: Cache) -> None:
    """Give a new upstream the clean copies that it lacks. Those that it refuses become dirty."""
    clean = store.clean
    is_all = not clean.source.is_same_origin()

    def tenure_of(udig: str) -> int:
        """When in doubt, let no prune remove it; but above all, let no secret out."""
        return PRIVATE if clean.source.has_spaces() and not clean.was_put(udig) else OWNED

    def lacking() -> Iterator[tuple[str, int]]:
        copies = (udig for udig, _ in clean.files() if is_all or clean.was_put(udig))
        for batch in batched(copies, PAGE // 4):
            sizes = zip(batch, clean.sizes(batch), store.upstream.sizes(batch), strict=True)
            for udig, ours, theirs in sizes:
                if ours != theirs:
                    yield udig, tenure_of(udig)

    for udig, _ in _Sender(store, clean.find, lambda *_: None).send(lacking()):
        with (
            contextlib.suppress(Refused),
            clean.open(udig) as blob,
            store.dirty.receive(udig) as intake,
        ):
            intake.tenure = tenure_of(udig)
            for chunk in blob.chunks():
                intake.write(chunk)
            store.dirty.commit_one(intake)
            clean.forget([udig])


def _hand_over_names(store: Cache) -> Failures:
    """Move up the names that this root kept before it had an upstream, or got through fs:."""
    ours, theirs = store.dirty.catalog(), store.catalog()
    for _ in _upload(store, (udig for udig, _ in store.dirty.listing())):
        pass  # a name that needs one of those says so below
    for latest in ours.listing():
        try:
            known = {(each.udig, each.time_ns) for each in theirs.versions(latest.name)}
            for each in ours.versions(latest.name):
                if (each.udig, each.time_ns) not in known:
                    theirs.set(each.name, each.udig, like=(each.number, each.time_ns))
            ours.forget(latest.name, expected=latest.udig)
        except Refused as error:
            yield latest.name, error


class _Job(NamedTuple):
    blobs: list[Blob]
    tenure: int
    results: list[Failure | None]

    @property
    def weight(self) -> int:
        return sum(map(_weight, self.blobs))


def _weight(blob: Blob) -> int:
    """About what a blob takes of memory, or of the upstream's attention, while it is sent."""
    return min(max(blob.size, _LEAST_WEIGHT), SMALL)


class _Sender:
    """Threads do the sending. All that touches the disk's stores stays in the caller's thread."""

    def __init__(
        self,
        store: Cache,
        find: Callable[[str], Blob | None],
        on_sent: Callable[[list[Blob], int], None],
    ) -> None:
        self._store = store
        self._find = find
        self._on_sent = on_sent
        self._running: dict[Future[None], _Job] = {}
        self._failures: list[tuple[str, Failure]] = []
        self._outage: BaseException | None = None

    def send(self, wanted: Iterable[tuple[str, int]]) -> Failures:
        width = self._store.upstream.width
        try:
            with ThreadPoolExecutor(width) as pool:
                for job in self._jobs(wanted):
                    self._running[pool.submit(self._run, job)] = job
                    while self._running and (
                        len(self._running) >= width
                        or sum(each.weight for each in self._running.values()) >= _MOST_WEIGHT
                    ):
                        self._finish_some()
                    yield from self._take_failures()
                    if self._outage:
                        break
                while self._running:
                    self._finish_some()
        finally:
            for job in self._running.values():
                job.blobs[0].close()
        yield from self._take_failures()
        if self._outage:
            raise self._outage

    def _take_failures(self) -> Failures:
        failures, self._failures = self._failures, []
        return iter(failures)

    def _jobs(self, wanted: Iterable[tuple[str, int]]) -> Iterator[_Job]:
        """Small blobs of one tenure go together, and a large one alone."""
        groups: dict[int, list[Blob]] = {}
        weights: dict[int, int] = {}
        for udig, tenure in wanted:
            self._store.observer.alive()
            try:
                blob = self._find(udig)
            except (BlobioError, OSError) as error:
                self._failures.append((udig, error))
                continue
            if blob is not None and blob.data is None:
                yield _Job([blob], tenure, [])
            elif blob is not None:
                blob.close()
                groups.setdefault(tenure, []).append(blob)
                weights[tenure] = weights.get(tenure, 0) + _weight(blob)
                if weights[tenure] >= _JOB_WEIGHT:
                    del weights[tenure]
                    yield _Job(groups.pop(tenure), tenure, [])
        yield from (_Job(group, tenure, []) for tenure, group in groups.items())

    def _run(self, job: _Job) -> None:
        blobs = job.blobs
        if blobs[0].data is None and (fd := blobs[0].descriptor()) is not None:
            blobs = [OpenFile(blobs[0].udig, blobs[0].size, fd)]
        for failure in self._store.upstream.send(blobs, job.tenure):
            job.results.append(failure)

    def _finish_some(self) -> None:
        self._store.observer.progress()
        for future in wait(self._running, 0.25, FIRST_COMPLETED).done:
            job = self._running.pop(future)
            with job.blobs[0]:
                self._outage = self._outage or future.exception()
                answered = list(zip(job.blobs, job.results, strict=False))
                if sent := [blob for blob, failure in answered if not failure]:
                    self._on_sent(sent, job.tenure)
                for blob, failure in answered:
                    if isinstance(failure, Down):
                        self._outage = failure
                    elif failure:
                        self._failures.append((blob.udig, _damage(blob, failure) or failure))


def _damage(blob: Blob, failure: Failure) -> Failure | None:
    """If the bytes were refused as wrong, reading them through their store quarantines them."""
    if failure.errno in (VerificationError.errno, WrongDigest.errno):
        try:
            blob.verify()
        except (BlobioError, OSError) as error:
            return error
    return None
