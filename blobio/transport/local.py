"""`fs:DIR`: a root on this machine, with no server. It writes the records that one would."""

from __future__ import annotations

import os

from blobio.blob import PAGE, Blob, StreamedBlob
from blobio.errors import BlobioError, Refused, RootError, describe
from blobio.files.source import name_of
from blobio.proofs.answer import begin_proof
from blobio.records.format import Request
from blobio.root import Root, is_root, require_root
from blobio.tenure import COLLECTABLE, OWNED
from blobio.transport.base import Transport
from blobio.udig import WRAP_ALGORITHM, empty_udig

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

    from blobio.names import Catalog
    from blobio.store.base import Pin, Store
    from blobio.store.intake import Intake

_BATCH, _BATCH_BYTES = 256, 8 << 20


def local_netflow() -> str:
    return f"fs~pid={os.getpid()};uid={os.geteuid()}"


class _Recorded:
    """Writes a request's record at the end of a `with`: ok, unless it ends in an exception."""

    def __init__(self, transport: LocalTransport, verb: str, udig: str) -> None:
        self._transport = transport
        self._request = Request(verb, udig)

    def __enter__(self) -> Request:
        return self._request

    def __exit__(self, kind: object, *_: object) -> None:
        self._transport.record([(self._request, kind is None)])


class LocalTransport(Transport):
    def __init__(self, path: str) -> None:
        if not os.path.isdir(os.path.dirname(os.path.abspath(path))):
            raise RootError(f"cannot use {path} as a root: its parent folder does not exist")
        self._path = os.path.abspath(path)
        self._root: Root | None = None
        self._pins: dict[str, Pin] = {}
        if is_root(path):
            self.create()

    def create(self) -> Root:
        """Only what stores something makes a root, so that a mistyped path is an error."""
        if self._root is None:
            self._root = Root(self._path)
        return self._root

    @property
    def root(self) -> Root:
        if self._root is None:
            require_root(self._path)
        return self.create()

    @property
    def _store(self) -> Store:
        return self.root.store

    def close(self) -> None:
        while self._pins:
            self._pins.popitem()[1].close()
        if self._root:
            self._root.store.close()

    def record(self, outcomes: Iterable[tuple[Request, bool]]) -> None:
        lines = "".join(
            request.record(local_netflow(), "ok" if is_ok else "no", request.elapsed_ns())
            for request, is_ok in outcomes
        )
        try:
            self.root.log.append(lines.encode())
        except OSError as error:  # a read-only root must stay readable
            import warnings

            warnings.warn(f"records are not being saved: {describe(error)}", stacklevel=1)

    def open(self, udig: str) -> Blob:
        request, store = Request("get", udig), self._store
        try:
            stored = store.open(udig)
        except BaseException:
            self.record([(request, False)])
            raise

        def counted() -> Generator[bytes]:
            for chunk in stored.chunks():
                request.size += len(chunk)
                yield chunk

        def release() -> None:
            stored.close()
            self.record([(request, request.size == stored.size)])

        if stored.data is None:
            return StreamedBlob(udig, stored.size, counted(), release)
        request.size = stored.size
        release()
        return Blob(udig, stored.size, stored.data)

    def put(self, blob: Blob, tenure: int = OWNED) -> str:
        self.create()
        with _Recorded(self, "put", _provisional_udig(blob)) as request:
            return self._store_one(request, blob, tenure)

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        self.create()
        with _Recorded(self, "give", _provisional_udig(blob)) as request:
            udig = self._store_one(request, blob)
            request.chat = "ok,"
            forget()
        return udig

    def _store_one(self, request: Request, blob: Blob, tenure: int = OWNED) -> str:
        with self._store.receive(name_of(blob)) as intake:
            intake.tenure = tenure
            for chunk in blob.chunks():
                intake.write(chunk)
                request.size = intake.size
            request.udig = self._store.commit_one(intake)
        return request.udig

    def put_many(self, blobs: Iterable[Blob]) -> Iterator[str | BlobioError]:
        return self.stash_many(blobs, OWNED)

    def stash_many(
        self, blobs: Iterable[Blob], tenure: int = COLLECTABLE
    ) -> Iterator[str | BlobioError]:
        self.create()
        batch: list[tuple[Request, Intake]] = []
        size = 0
        for blob in blobs:
            if blob.data is not None:
                batch.append((Request("put", blob.udig), self._store.receive(blob.udig)))
                batch[-1][1].write(blob.data)
                batch[-1][1].tenure = tenure
                size += blob.size
            if blob.data is None or len(batch) == _BATCH or size >= _BATCH_BYTES:
                yield from self._commit(batch)
                batch, size = [], 0
            if blob.data is None:
                try:
                    yield self.put(blob, tenure)
                except Refused as refusal:
                    yield refusal
        yield from self._commit(batch)

    def _commit(self, batch: list[tuple[Request, Intake]]) -> list[str | BlobioError]:
        try:
            self._store.commit([intake for _, intake in batch])
        finally:
            for request, intake in batch:
                request.size = intake.size
                intake.close()
        self.record((request, not intake.failure) for request, intake in batch)
        results: list[str | BlobioError] = []
        for _, intake in batch:
            if isinstance(intake.failure, OSError):
                raise intake.failure
            results.append(intake.failure or intake.udig)
        return results

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        sizes = zip(udigs, self.create().store.sizes(udigs), strict=True)
        requests = [Request("eat", udig) for udig, size in sizes if size is not None]
        failures = self._store.keep([request.udig for request in requests])
        outcomes = [(request, not bad) for request, bad in zip(requests, failures, strict=True)]
        self.record(outcomes)
        kept = {request.udig for request, is_ok in outcomes if is_ok}
        return [udig in kept for udig in udigs]

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        with _Recorded(self, "take", udig) as request, self.root.claim(udig) as claim:
            request.chat = "ok,"
            save(claim.blob)
            request.chat, request.size = "ok,ok,", claim.blob.size
            claim.forget()

    def eat(self, udig: str) -> None:
        with _Recorded(self, "eat", udig), self._store.open(udig) as blob:
            blob.verify()

    def wrap(self) -> str:
        request, root = Request("wrap", empty_udig(WRAP_ALGORITHM)), self.root
        try:
            return root.wraps.wrap(WRAP_ALGORITHM, request, local_netflow())
        except (BlobioError, OSError):
            self.record([(request, False)])
            raise

    def roll(self, udig: str) -> None:
        with _Recorded(self, "roll", udig):
            self.root.wraps.roll(udig)

    def prove(self, nonce: str, udigs: Sequence[str]) -> str:
        hasher = begin_proof(nonce)
        for udig in udigs:
            with _Recorded(self, "eat", udig), self._store.open(udig) as blob:
                for chunk in blob.chunks():
                    hasher.update(chunk)
        return hasher.hexdigest()

    def catalog(self) -> Catalog:
        return self._store.catalog()

    def hold(self, pin: str, udigs: Sequence[str], tenure: int = COLLECTABLE) -> list[bool]:
        return self._pin(pin).hold(udigs, tenure)

    def release(self, pin: str) -> None:
        self._pin(pin).release()
        del self._pins[pin]

    def _pin(self, name: str) -> Pin:
        if name not in self._pins:
            self._pins[name] = self.create().store.pin(name)
        return self._pins[name]

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        return self.root.prune(delete, grace, local_netflow())

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        return self._store.tenures(udigs)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._store.sizes(udigs)

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        return self._store.list(after, limit)


def _provisional_udig(blob: Blob) -> str:
    """A record needs a udig, even for a put that fails before its digest is known."""
    name = name_of(blob)
    return name if ":" in name else empty_udig(name)
