"""An S3 bucket's blobs. Each tenure has a folder, so that no prune can touch an owned blob."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from urllib.parse import quote

from blobio.blob import PAGE, Blob, StreamedBlob, verified
from blobio.errors import BlobioError, Failure, NotFound, Refused, Unavailable, not_found
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.tiers.gatherer import Gatherer
from blobio.tiers.s3.endpoint import Request, Span
from blobio.tiers.s3.objects import Download, Wanted, size_of, survey
from blobio.tiers.s3.service import MOST_KEYS, Entry, Service
from blobio.tiers.s3.upload import Journals, upload_file
from blobio.tiers.upstream import Down, Upstream
from blobio.transport.standing import Standing
from blobio.udig import is_empty, is_valid

FOLDERS = {OWNED: "", COLLECTABLE: "collectable/", PRIVATE: "private/"}

_READERS, _WRITERS, _PART_WRITERS = 96, 48, 16
_PATIENCE = 1.0  # of a put, which can do without the bucket


class Bucket(Upstream):
    """Credentials, region and endpoint come from the standard AWS settings."""

    width = 32

    def __init__(self, url: str, timeout: float, standing: Standing | None = None) -> None:
        self.s3 = Service(url, timeout, standing or Standing(url))
        self.standings = [self.s3.standing]
        self.journals = Journals()
        self.reads_private: Callable[[], bool] = lambda: True
        # Apart, so that no read waits behind a backlog, and no blob for its own parts.
        self.readers = ThreadPoolExecutor(_READERS)
        self._writers = ThreadPoolExecutor(_WRITERS)
        self._part_writers = ThreadPoolExecutor(_PART_WRITERS)
        self._gatherer = Gatherer(self.open, self.readers, _READERS)
        self._wanted = Wanted()
        self._lock = threading.Lock()
        self._uploads: dict[str, Future[Failure | None]] = {}
        self._likeliest = OWNED  # the tenure of the blob that was found last
        self._has_collectable = False
        self._slow_until = 0.0

    def close(self) -> None:
        for pool in (self.readers, self._writers, self._part_writers):
            pool.shutdown(wait=False, cancel_futures=True)
        self.s3.close()

    def _highest_first(self) -> list[int]:
        return [tenure for tenure in FOLDERS if tenure != PRIVATE or self.reads_private()]

    def _likeliest_first(self) -> list[int]:
        return list(dict.fromkeys([self._likeliest, *self._highest_first()]))

    def _download(self, udig: str, offset: int = 0, length: int | None = None) -> Download:
        refusal: Refused | None = None
        for tenure in self._likeliest_first():
            try:
                download = Download(self.s3, FOLDERS[tenure] + udig, offset, length)
            except NotFound:
                continue
            except Refused as error:
                refusal = refusal or error
                continue
            self._likeliest = tenure
            self._has_collectable |= tenure == COLLECTABLE
            return download
        raise refusal or not_found(udig)

    def open(self, udig: str) -> Blob:
        download = self._download(udig)
        return StreamedBlob(udig, download.size, verified(udig, download.chunks()), download.close)

    def read_range(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        with contextlib.closing(self._download(udig, offset, length)) as download:
            yield from download.chunks()

    def gather(self, udigs: Sequence[str], limit: int) -> Iterator[Blob | None]:
        return self._gatherer.gather(udigs, limit)

    def sizes_in(self, tenure: int, udigs: Sequence[str]) -> dict[str, int]:
        """Return the sizes of those that are in one tenure's folder."""
        folder = FOLDERS[tenure]
        found = survey(self.s3, folder, udigs)
        rest = [udig for udig in udigs if udig not in found]
        sizes = self.readers.map(partial(size_of, self.s3), [folder + udig for udig in rest])
        found.update(zip(rest, sizes, strict=True))
        self._wanted.add(folder + udig for udig, size in found.items() if size is None)
        return {udig: size for udig, size in found.items() if size is not None}

    def locate(self, udigs: Sequence[str], tenures: Sequence[int]) -> dict[str, tuple[int, int]]:
        """Return, for each blob that has one of these tenures, the first of them and its size."""
        found = {udig: (OWNED, 0) for udig in udigs if is_empty(udig)}
        for tenure in tenures:
            sizes = self.sizes_in(tenure, [udig for udig in udigs if udig not in found])
            found.update((udig, (tenure, size)) for udig, size in sizes.items())
        return found

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        found = self.locate(udigs, self._likeliest_first())
        return [found[udig][1] if udig in found else None for udig in udigs]

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        found = self.locate(udigs, self._highest_first())
        return [found[udig][0] if udig in found else None for udig in udigs]

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """Answer as far as the bucket keeps up. If it does not, leave it alone for a while."""
        found: dict[str, int | None] = {}
        try:
            for tenure in (OWNED, COLLECTABLE)[: 1 + self._has_collectable]:
                if self._is_responsive():
                    self._ask_briefly(
                        FOLDERS[tenure], [u for u in udigs if not found.get(u)], found
                    )
        except (TimeoutError, Unavailable):
            self._slow_until = time.monotonic() + 5 * _PATIENCE
        return [found.get(udig) for udig in udigs]

    def _is_responsive(self) -> bool:
        return not self.s3.standing.cause and time.monotonic() >= self._slow_until

    def _ask_briefly(self, folder: str, udigs: list[str], found: dict[str, int | None]) -> None:
        listed = self.readers.submit(survey, self.s3, folder, udigs).result(_PATIENCE)
        asked = {
            u: self.readers.submit(size_of, self.s3, folder + u) for u in udigs if u not in listed
        }
        try:
            for udig in udigs:
                with contextlib.suppress(Refused):
                    found[udig] = listed[udig] if udig in listed else asked[udig].result(_PATIENCE)
                    self._wanted.add([folder + udig] * (found[udig] is None))
        finally:
            for future in asked.values():
                future.cancel()

    def intact(self, udigs: Sequence[str], least: int) -> list[bool]:
        """Does the bucket have each blob, with at least this tenure, and does it verify?"""
        good: set[str] = set()
        for tenure in range(least, OWNED + 1):
            rest = [udig for udig in udigs if udig not in good]
            self._note_missing(tenure, rest)
            faults = self.readers.map(partial(self._find_fault, tenure), rest)
            good.update(udig for udig, fault in zip(rest, faults, strict=True) if not fault)
        return [udig in good for udig in udigs]

    def _note_missing(self, tenure: int, udigs: Sequence[str]) -> None:
        folder = FOLDERS[tenure]
        listed = survey(self.s3, folder, [u for u in udigs if folder + u not in self._wanted])
        self._wanted.add(folder + udig for udig, size in listed.items() if size is None)

    def _find_fault(self, tenure: int, udig: str) -> BlobioError | None:
        """Read an object back. Return why it cannot stand in for a put, if it cannot."""
        if (key := FOLDERS[tenure] + udig) in self._wanted:
            return not_found(udig)
        try:
            with contextlib.closing(Download(self.s3, key)) as download:
                for _ in verified(udig, download.chunks()):
                    pass
        except Down:
            raise
        except BlobioError as error:
            self._wanted.add([key] * (not isinstance(error, Unavailable)))
            return error
        return None

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        if not self._is_responsive():
            return [Unavailable(f"{self.s3.url} is down or slow")] * len(udigs)
        return list(self.readers.map(self._keep, udigs))

    def _keep(self, udig: str) -> Failure | None:
        """A collectable blob becomes owned by a copy within the bucket."""
        fault = self._find_fault(OWNED, udig)
        if fault and not self._find_fault(COLLECTABLE, udig):
            source = quote(f"{self.s3.bucket}/{self.s3.prefix}{FOLDERS[COLLECTABLE]}{udig}")
            with contextlib.suppress(Refused):  # it was pruned just now, or is too large to copy
                self.s3.request(Request("PUT", udig, {}, {"x-amz-copy-source": source}, b""))
                self._wanted.discard(udig)
                return None
        return fault

    def send(
        self, blobs: Sequence[Blob], tenure: int = OWNED, may_have: bool = True
    ) -> Iterator[Failure | None]:
        self._has_collectable |= tenure == COLLECTABLE
        with contextlib.suppress(Unavailable):  # then each is asked about, or fails, by itself
            self._note_missing(tenure, [blob.udig for blob in blobs])
        uploads = [self._begin_upload(blob, tenure) for blob in blobs]
        wait(uploads)
        return (upload.result() for upload in uploads)

    def _begin_upload(self, blob: Blob, tenure: int) -> Future[Failure | None]:
        with self._lock:
            if (key := FOLDERS[tenure] + blob.udig) not in self._uploads:
                self._uploads[key] = self._writers.submit(self._upload, blob, tenure)
            return self._uploads[key]

    def _upload(self, blob: Blob, tenure: int) -> Failure | None:
        key, fd = FOLDERS[tenure] + blob.udig, blob.descriptor()
        try:
            if not self._find_fault(tenure, blob.udig):
                pass
            elif blob.data is not None or fd is None:
                self.s3.request(Request("PUT", key, body=blob.read()))
            else:
                whole = Span(fd, 0, blob.size)
                upload_file(self.s3, key, blob.udig, whole, self._part_writers, self.journals)
        except (BlobioError, OSError) as error:
            return error
        finally:
            self._wanted.discard(key)
            with self._lock:
                del self._uploads[key]
        return None

    def entries(self, tenure: int, after: str = "", page: int = MOST_KEYS) -> Iterator[Entry]:
        found = self.s3.entries(FOLDERS[tenure], after, page)
        return (entry for entry in found if is_valid(entry.key) and not is_empty(entry.key))

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        merged = heapq.merge(*(self.entries(t, after, limit + 1) for t in self._highest_first()))
        distinct = (next(copies) for _, copies in itertools.groupby(merged, lambda e: e.key))
        return [(entry.key, entry.size) for entry in itertools.islice(distinct, limit)]
