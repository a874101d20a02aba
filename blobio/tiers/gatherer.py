"""Fetching many small blobs at once, and handing them over in order, in bounded memory."""

from __future__ import annotations

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future

from blobio.blob import SMALL, Blob
from blobio.errors import BlobioError
from blobio.tiers.upstream import Down

_MOST_HELD = 24 << 20  # by all the gathers together; past it, bytes wait in their sockets


class Gatherer:
    def __init__(self, open_blob: Callable[[str], Blob], pool: Executor, width: int) -> None:
        self._open = open_blob
        self._pool = pool
        self._width = width
        self._lock = threading.Lock()
        self._held = 0
        self._usual_size = 0

    def gather(self, udigs: Sequence[str], limit: int) -> Iterator[Blob | None]:
        """As `Upstream.gather`. A get of one blob alone says why it could not be had."""
        running: deque[Future[Blob | None]] = deque()
        unasked = iter(udigs)
        try:
            while True:
                window = min(self._width, -(-min(limit, _MOST_HELD) // (self._usual_size + 1)))
                for udig in itertools.islice(unasked, max(0, window - len(running))):
                    running.append(self._pool.submit(self._begin, udig))
                if not running:
                    return
                if (blob := running.popleft().result()) is not None:
                    limit -= blob.size
                    self._usual_size += (blob.size - self._usual_size) // 4
                    blob = _read(blob) if blob.data is None else self._let_go(blob)
                yield blob
        finally:
            for future in running:
                if not future.cancel():
                    future.add_done_callback(self._discard)

    def _begin(self, udig: str) -> Blob | None:
        """Return the blob whole if there is room for it, and else still open."""
        try:
            blob = self._open(udig)
        except Down:
            raise
        except BlobioError:
            return None
        if blob.size > SMALL:
            blob.close()
            return None
        with self._lock:
            if self._held + blob.size > _MOST_HELD:
                return blob
            self._held += blob.size
        if (whole := _read(blob)) is None:
            self._let_go(blob)
        return whole

    def _let_go(self, blob: Blob) -> Blob:
        with self._lock:
            self._held -= blob.size
        return blob

    def _discard(self, future: Future[Blob | None]) -> None:
        if not future.exception() and (blob := future.result()) is not None:
            blob.close() if blob.data is None else self._let_go(blob)


def _read(blob: Blob) -> Blob | None:
    try:
        with blob:
            return Blob(blob.udig, blob.size, blob.read())
    except BlobioError:
        return None
