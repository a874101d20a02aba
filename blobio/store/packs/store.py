"""Blobs of up to 1 MiB, kept in packs."""

from __future__ import annotations

import os
import time

from blobio.blob import PAGE, Blob
from blobio.errors import BlobioError, Corrupt, Failure, describe, not_found
from blobio.store.base import Observer, damaged, quarantine_name
from blobio.store.keys import key_of, udig_of_key
from blobio.store.packs import entries
from blobio.store.packs.compression import compressed, expanded
from blobio.store.packs.entries import COMPRESSED, HEADER_SIZE, TAKEN, TENURE
from blobio.store.packs.folder import pack_path, packs_in, with_reserve
from blobio.store.packs.log import PackLog
from blobio.tenure import OWNED
from blobio.udig import udig_of
from blobio.unix.disk import Descriptor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from blobio.store.packs.entries import Draft, Place
    from blobio.store.takes import TakeMarks
    from blobio.unix.disk import Disk


class PackStore:
    """One of the places of a LocalStore."""

    def __init__(self, data: str, disk: Disk, marks: TakeMarks, observer: Observer) -> None:
        self.log = PackLog.of(f"{data}/packs", disk)
        self._quarantine = f"{data}/quarantine"
        self._marks = marks
        self.observe(observer)

    def observe(self, observer: Observer) -> None:
        self.observer = self.log.observer = observer

    def find(self, udig: str) -> Blob | None:
        log, key = self.log, key_of(udig)
        with log.mutex:
            log.refresh()
            while place := log.find(key):
                if (data := self._read(udig, key, place)) is not None:
                    return Blob(udig, len(data), data)
                log.refresh()
                if log.find(key) == place:  # else it was moved as we read
                    raise self.set_aside(key, place)
        return None

    def open_many(
        self, udigs: Sequence[str], otherwise: Callable[[str], Blob | Failure]
    ) -> Iterator[Blob | Failure]:
        """Look blobs up together. Leave to `otherwise` each that is not then read intact."""
        mutex, keys = self.log.mutex, [key_of(udig) for udig in udigs]
        try:
            places = self._places(keys)
        except (BlobioError, OSError):
            places = [None] * len(udigs)
        for udig, key, place in zip(udigs, keys, places, strict=True):
            try:
                with mutex:
                    data = place and self._read(udig, key, place)
            except (BlobioError, OSError):
                data = None
            yield Blob(udig, len(data), data) if data else otherwise(udig)

    def _read(self, udig: str, key: bytes, place: Place) -> bytes | None:
        body = self._body(key, place)
        data = expanded(body, place[4]) if place[2] & COMPRESSED else body
        return data if udig_of(udig[: udig.index(":")], data) == udig else None

    def _body(self, key: bytes, place: Place) -> bytes:
        try:
            return os.pread(self.log.file(place[0]), place[3], place[1] + HEADER_SIZE + len(key))
        except FileNotFoundError:  # any other error may pass, and so condemns no blob
            return b""

    def set_aside(self, key: bytes, place: Place) -> Corrupt:
        """Drop a damaged entry, so that a put can heal the blob, and keep what is left of it."""
        log, udig = self.log, udig_of_key(key)
        path = f"{self._quarantine}/{quarantine_name(udig, place[2] & TENURE)}"
        try:
            with log:
                if log.find(key) == place:
                    log.disk.make_folders(self._quarantine)
                    log.disk.write_file(path, self._body(key, place), 0o444)
                    log.append([entries.tombstone(key, TAKEN, place[:2])], frees_space=True)
                    self.observer.quarantined(udig, f"moved from pack {place[0]} to {path}")
        except OSError as error:
            self.observer.quarantined(udig, f"left in pack {place[0]}: {describe(error)}")
        return damaged(udig)

    def places(self, udigs: Sequence[str]) -> list[Place | None]:
        return self._places([key_of(udig) for udig in udigs])

    def _places(self, keys: Sequence[bytes]) -> list[Place | None]:
        log = self.log
        with log.mutex:
            log.refresh()
            return log.find_many(keys)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return [place and place[4] for place in self.places(udigs)]

    def tenures(self, udigs: Sequence[str]) -> list[int | None]:
        return [place and place[2] & TENURE for place in self.places(udigs)]

    def estimate_count(self) -> int:
        with self.log.mutex:
            self.log.refresh()
            return self.log.pack and self.log.index.count() + len(self.log.tail)

    def page(self, after: str, limit: int) -> list[tuple[str, Place]]:
        """Return the next blobs in order. Only the last page is short."""
        log = self.log
        with log.mutex:
            log.refresh()
            if not log.pack:
                return []
            start, room = _key_below(after), limit + len(log.tail) + 1
            found: dict[bytes, Place | None] = {}
            while True:
                indexed = log.index.page(start, room)
                found.update(item for item in indexed if udig_of_key(item[0]) > after)
                if len(indexed) < room or len(found) >= room - 1:
                    break
                start = indexed[-1][0] + b"\0"
            found.update(item for item in log.tail.items() if udig_of_key(item[0]) > after)
        live = sorted((key, place) for key, place in found.items() if place)
        return [(udig_of_key(key), place) for key, place in live[:limit]]

    def collectable(self) -> Iterator[Sequence[tuple[str, int]]]:
        """Yield the udigs and sizes of the blobs that are not owned, a page at a time."""
        after = ""
        while page := self.page(after, PAGE // 4):
            after = page[-1][0]
            yield [(udig, place[4]) for udig, place in page if place[2] & TENURE < OWNED]

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        return [(udig, place[4]) for udig, place in self.page(after, limit)]

    def add(self, blobs: Sequence[tuple[str, bytes, int]]) -> set[str]:
        """Store each udig's bytes durably, with a tenure. Return the udigs that are new."""
        log, now = self.log, int(time.time())
        udigs = [blob[0] for blob in blobs]
        keys = [key_of(udig) for udig in udigs]
        # Before taking the lock, catch up with the others, and compress what seems to be lacking.
        with log.mutex:
            places, seen = self._places(keys), log.seen
        drafts = [
            None if place else _draft(key, data, tenure, now)
            for key, (_, data, tenure), place in zip(keys, blobs, places, strict=True)
        ]
        new: set[str] = set()
        batch: dict[bytes, Draft] = {}
        with log.mutex:
            with log:
                if log.seen != seen:
                    places = log.find_many(keys)
                for key, (udig, data, tenure), draft, place in zip(
                    keys, blobs, drafts, places, strict=True
                ):
                    if key in batch and tenure <= batch[key][1] & TENURE:
                        continue
                    if not place:
                        new.add(udig)
                        batch[key] = draft or _draft(key, data, tenure, now)
                        continue
                    if not self._holds(key, place, data):
                        self.set_aside(key, place)
                    elif tenure <= place[2] & TENURE:
                        continue
                    draft = _draft(key, data, max(tenure, place[2] & TENURE), now)
                    batch[key] = entries.cancelling(draft, place)
                self._marks.void(udigs)
                if batch:
                    log.append(list(batch.values()))
            self._settle()
        return new

    def _holds(self, key: bytes, place: Place, data: bytes) -> bool:
        try:
            body = self._body(key, place)
        except OSError:  # a bad sector, which the new entry makes up for
            return False
        return data == (expanded(body, place[4]) if place[2] & COMPRESSED else body)

    def _settle(self) -> None:
        self.log.sync()
        self.log.limit_tail()

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        """Verify blobs, shield them from takes under way, and see that they are synced."""
        failures: dict[str, Failure] = {}
        for udig in udigs:
            self.observer.alive()
            try:
                self.find(udig)
            except (BlobioError, OSError) as error:
                failures[udig] = error
        try:
            with self.log.mutex:
                with self.log:
                    self._marks.void(udigs)
                    lacking = {udig for udig in udigs if not self.log.find(key_of(udig))}
                self.log.sync()
        except OSError as error:
            return [error] * len(udigs)
        return [failures.get(u) or (not_found(u) if u in lacking else None) for u in udigs]

    def sync(self) -> None:
        with self.log.mutex:
            self.log.refresh()
            self.log.sync()

    def forget(
        self,
        udigs: Sequence[str],
        is_allowed: Callable[[], bool] = lambda: True,
        below: int = OWNED + 1,
    ) -> Sequence[str]:
        """Remove those below a tenure, if still allowed under the lock. Return which went."""
        log = self.log
        with log.mutex:
            with log:
                places = ((key, log.find(key)) for key in dict.fromkeys(map(key_of, udigs)))
                drafts = [
                    entries.tombstone(key, TAKEN, place[:2])
                    for key, place in places
                    if place and place[2] & TENURE < below
                ]
                if not is_allowed():
                    return []
                if drafts:
                    with_reserve(log.folder, log.disk, lambda: log.append(drafts, frees_space=True))
            self._settle()
        return [udig_of_key(draft[0]) for draft in drafts]

    def stored_since(self, since: float) -> Iterator[str]:
        """Yield the udig of each entry that was written after a time. Some may be gone since."""
        done = 0
        while later := [pack for pack in packs_in(self.log.folder) if pack > done]:
            done = later[0]
            try:
                file = Descriptor(os.open(pack_path(self.log.folder, done), os.O_RDONLY))
            except FileNotFoundError:  # compacted into a later one
                continue
            with file:
                status = os.fstat(file.fd)
                end = status.st_size if status.st_mtime >= since else 0
                for _, key, flags, _, _, seconds, _, _ in entries.scan(file.fd, done, 0, end):
                    if not flags & entries.TOMBSTONE and seconds + 1 >= since:
                        yield udig_of_key(key)


def _draft(key: bytes, data: bytes, tenure: int, now: int) -> Draft:
    frame = compressed(data)
    flags = (COMPRESSED if frame else 0) | tenure
    return entries.blob_draft(key, flags, len(data), now, frame or data)


def _key_below(text: str) -> bytes:
    """Return a key that is not above that of any udig after some text, which may be no udig."""
    algorithm, colon, digest = text.partition(":")
    digits = len(digest) - len(digest.lstrip("0123456789abcdef"))
    start = (algorithm + colon).encode(errors="replace") + bytes.fromhex(digest[: digits & ~1])
    return start[:255]
