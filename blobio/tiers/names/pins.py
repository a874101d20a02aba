"""How a prune and the writers of names keep out of each other's way, through the bucket alone.

A writer lists what it counts on under pins/, and then reads the object `prune`. A prune lists there
what it is about to delete, and then reads the pins. So one of the two always sees the other: the
prune spares the blob, or the writer waits for the deletion and then finds the blob missing.

An item in either list is a udig, or the key of a name.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import time
from collections.abc import Collection, Iterator, Sequence

from blobio.blob import Closing
from blobio.errors import EBUSY, BlobioError, NotFound, Unavailable, refusal
from blobio.tiers.s3.conditional import Registers, Value
from blobio.tiers.s3.endpoint import Request
from blobio.tiers.s3.service import MOST_KEYS, Entry, Service
from blobio.unix.parallel import batched

FOLDER = "pins/"
PRUNE = "prune"
LEAST_LIFE = 600.0  # of a pin after its newest page, whatever a prune's grace time is
_DONE = "done"
_PAUSE = 0.1


def _format_items(items: Collection[str]) -> bytes:
    return "".join(f"{item}\n" for item in items).encode()


def _parse_items(data: bytes) -> list[str]:
    return data.decode(errors="replace").split("\n")[:-1]


def _is_in_force(lease: Value) -> bool:
    """Its first line ends in the seconds for which it lasts."""
    seconds = lease.data.partition(b"\n")[0].rpartition(b" ")[2]
    return seconds.isdigit() and lease.age <= int(seconds[:9])


class BucketPin:
    """The pages pins/NAME/PAGE."""

    def __init__(self, s3: Service, registers: Registers, name: str = "") -> None:
        self._s3 = s3
        self._registers = registers
        self._folder = f"{FOLDER}{name or os.urandom(16).hex()}/"
        self._pages: list[str] = []
        self._last_added = 0.0

    def add(self, items: Sequence[str]) -> None:
        """Once this returns, whichever of the items exist will stay."""
        began = time.monotonic()
        self._pages.append(key := self._folder + os.urandom(8).hex())
        self._s3.request(Request("PUT", key, body=_format_items(items)))
        self.check_fresh()
        self._last_added = began
        first = lease = self._registers.read(PRUNE)
        if not set(items).isdisjoint(_parse_items(lease.data)[1:]):
            while lease.tag == first.tag and _is_in_force(lease):
                time.sleep(_PAUSE)
                lease = self._registers.read(PRUNE)

    def check_fresh(self) -> None:
        if self._last_added and time.monotonic() - self._last_added > LEAST_LIFE / 2:
            raise Unavailable(f"{self._s3.url} was too slow to be sure of the blobs; try again")

    def end(self) -> None:
        """End a pin whose name has been written. A prune under way may not have seen that name."""
        with contextlib.suppress(BlobioError):  # then it lapses
            if self._registers.read(PRUNE).data:
                self._s3.request(Request("PUT", self._folder + _DONE, body=b""))
            else:
                _delete(self._s3, self._pages)

    def abandon(self) -> None:
        with contextlib.suppress(BlobioError):
            _delete(self._s3, self._pages)

    def release(self) -> None:
        """Remove all its pages, whoever wrote them."""
        self._pages = [self._folder + entry.key for entry in self._s3.entries(self._folder)]
        self.abandon()


def _delete(s3: Service, keys: Sequence[str]) -> None:
    for batch in batched(keys, MOST_KEYS):
        s3.delete(batch)


class PinReader:
    """A prune's view of the pins. It must be made before the prune reads the names."""

    def __init__(self, s3: Service, grace: float, tidy: bool) -> None:
        self._s3 = s3
        self._seen: set[str] = set()
        for _, group in itertools.groupby(s3.entries(FOLDER), lambda e: e.key.partition("/")[0]):
            pages = list(group)
            if _is_over(pages, grace):
                self._seen.update(page.key for page in pages)
        if tidy:
            _delete(s3, [FOLDER + key for key in self._seen])

    def news(self) -> Iterator[list[str]]:
        """Yield the items of each page that has been written since the last call."""
        for page in self._s3.entries(FOLDER):
            if page.key not in self._seen:
                self._seen.add(page.key)
                with contextlib.suppress(NotFound):
                    yield _parse_items(self._s3.request(Request("GET", FOLDER + page.key)).body)


def _is_over(pages: Sequence[Entry], grace: float) -> bool:
    is_done = any(page.key.endswith(f"/{_DONE}") for page in pages)
    return is_done or min(page.age for page in pages) > max(grace, LEAST_LIFE)


class Lease(Closing):
    """The right to delete, which one prune has at a time. If that dies, the lease runs out.

    It lasts for three time-outs: one to send a deletion, one for its answer, and one to spare.
    """

    def __init__(self, s3: Service, registers: Registers) -> None:
        self._s3 = s3
        self._registers = registers
        self._name = os.urandom(8).hex()
        self._rounds = itertools.count()
        self._renewed = 0.0
        self._may_be_deleting = False
        self._value = registers.read(PRUNE)
        if _is_in_force(self._value):
            raise self._taken()
        self.condemn(())

    def _taken(self) -> BlobioError:
        return refusal(
            EBUSY, f"another prune or gc is under way in {self._s3.url}; try again later"
        )

    def renew(self) -> None:
        if not self.is_fresh():
            self.condemn(())

    def is_fresh(self) -> bool:
        return time.monotonic() - self._renewed < self._s3.timeout

    def condemn(self, items: Collection[str]) -> None:
        began = time.monotonic()
        head = f"{self._name} {next(self._rounds)} {3 * self._s3.timeout + 1:.0f}"
        self._write(_format_items([head, *items]))
        self._renewed = began

    def _write(self, data: bytes) -> None:
        value = self._registers.swap(PRUNE, self._value, data) or self._registers.read(PRUNE)
        if value.data != data:
            raise self._taken()
        self._value = value

    def delete(self, keys: Sequence[str]) -> dict[str, BlobioError]:
        self._may_be_deleting = True
        refusals = self._s3.delete(keys, once=True)
        self._may_be_deleting = False
        return refusals

    def close(self) -> None:
        if not self._may_be_deleting:
            with contextlib.suppress(BlobioError):
                self._write(b"")
