"""Reading objects, and finding out which exist."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import OrderedDict
from collections.abc import Generator, Iterable, Sequence

from blobio.errors import NotFound, ProtocolError, Refused
from blobio.tiers.s3.endpoint import Answer, Request
from blobio.tiers.s3.faults import ObjectFault
from blobio.tiers.s3.service import Service
from blobio.transport.resume import resumed

_SURVEY_FROM = 64  # objects that a page of a listing must settle, to be cheaper than asking
_TRUST = 30.0  # for how long an answer about the bucket, or a missing object, is believed
_MOST_NOTED = 20_000


class Download:
    """An object or a range of one. If its transfer is cut, the rest is asked for."""

    def __init__(self, s3: Service, key: str, offset: int = 0, length: int | None = None) -> None:
        self._s3 = s3
        self._key = key
        self._offset = offset
        self._answer = self._get(offset, length)
        self.size = int(self._answer.header("content-length"))

    def _get(self, offset: int, length: int | None) -> Answer:
        span = {} if length is None else {"Range": f"bytes={offset}-{offset + length - 1}"}
        answer = self._s3.request(Request("GET", self._key, headers=span), streamed=True)
        is_misplaced = span and not answer.header("content-range").startswith(f"bytes {offset}-")
        if is_misplaced or not answer.header("content-length").isdigit():
            answer.close()
            raise ProtocolError(
                f"{self._s3.url}/{self._key}: the answer is not the bytes asked for"
            )
        return answer

    def chunks(self) -> Generator[bytes]:
        return resumed(self._answer.chunks(), self._rest)

    def _rest(self, done: int) -> Generator[bytes]:
        self._answer = self._get(self._offset + done, self.size - done)
        return self._answer.chunks()

    def close(self) -> None:
        self._answer.close()


def size_of(s3: Service, key: str) -> int | None:
    """The answer to a HEAD names no cause, and is 404 for a missing bucket too."""
    try:
        return int(s3.request(Request("HEAD", key)).header("content-length") or 0)
    except NotFound:
        if time.monotonic() - s3.last_answer > _TRUST:
            s3.probe()
    except ObjectFault:
        with contextlib.suppress(NotFound), contextlib.closing(Download(s3, key)) as download:
            return download.size
    return None


def survey(s3: Service, folder: str, names: Sequence[str]) -> dict[str, int | None]:
    """Return the sizes of those objects in a folder that a few pages of its listing can settle."""
    found: dict[str, int | None] = {}
    unsettled = sorted(names)
    with contextlib.suppress(Refused):  # we may not list
        while len(unsettled) >= _SURVEY_FROM:
            entries, is_partial = s3.page(folder, unsettled[0][:-1])
            listed = {entry.key: entry.size for entry in entries}
            settled = [name for name in unsettled if not is_partial or name <= entries[-1].key]
            found.update((name, listed.get(name)) for name in settled)
            unsettled = unsettled[len(settled) :] if len(settled) >= _SURVEY_FROM else []
    return found


class Wanted:
    """Keys that were just found missing or damaged, so that the put that follows need not ask."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._times: OrderedDict[str, float] = OrderedDict()

    def add(self, keys: Iterable[str]) -> None:
        with self._lock:
            self._times.update(dict.fromkeys(keys, time.monotonic()))
            while len(self._times) > _MOST_NOTED:
                self._times.popitem(last=False)

    def discard(self, key: str) -> None:
        with self._lock:
            self._times.pop(key, None)

    def __contains__(self, key: str) -> bool:
        return time.monotonic() - self._times.get(key, -_TRUST) < _TRUST
