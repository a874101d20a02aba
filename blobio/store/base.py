"""The interface that every store has."""

from __future__ import annotations

import time

from blobio.blob import PAGE, Blob, Closing, all_pages
from blobio.errors import BlobioError, Corrupt, Failure, Unsupported
from blobio.tenure import OWNED, WORDS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

    from blobio.names import Catalog
    from blobio.store.intake import Intake

    Blobs = Sequence[tuple[str, int]]  # udigs and sizes


def damaged(udig: str) -> Corrupt:
    return Corrupt(f"{udig}: the stored copy is damaged; put it again to heal it")


def quarantine_name(udig: str, tenure: int) -> str:
    """It has the tenure, so that a repair can restore that too."""
    suffix = "" if tenure == OWNED else f".{WORDS[tenure]}"
    return f"{udig.replace(':', '-')}.{time.time_ns()}{suffix}"


class Observer:
    """Hears what a store does beside its answers. This one ignores it all."""

    def progress(self) -> None:
        """Long work moved on by a chunk."""

    def alive(self) -> None:
        """The same, where nothing may be said to a client."""

    def give_way(self) -> None:
        """Work that can wait has done a step, and holds no lock that a client needs."""

    def looked_up(self, is_hit: bool) -> None:
        """A cache was asked for a blob."""

    def grew(self, size: int) -> None:
        """A cache wrote a blob to its disk."""

    def quarantined(self, udig: str, outcome: str) -> None:
        """A damaged file was found."""

    def emptied(self, folder: str) -> bool:
        """A C server's folder may now be empty. Return True if another will trim it."""
        return False


class Claim(Closing):
    """A take under way."""

    blob: Blob

    def forget(self) -> None:
        """Remove the blob, durably. Raise Refused if it was put again since the claim."""
        raise NotImplementedError


class Pin(Closing):
    """Keeps blobs from being pruned while they wait for their name."""

    def add(self, udigs: Sequence[str]) -> None:
        """Pin blobs, whether or not they are stored yet."""
        raise NotImplementedError

    def hold(self, udigs: Sequence[str], tenure: int) -> list[bool]:
        """Pin blobs, and say of each whether it is there: intact, with at least this tenure."""
        raise NotImplementedError

    def release(self) -> None:
        """End the pin. One that is only closed lasts for a prune's grace time."""
        raise NotImplementedError


class Store:
    """Udigs given to a store have been checked. Every algorithm's empty blob exists."""

    observer = Observer()
    cache_name = ""  # the folder of its clean blobs, if it is a cache
    upstream_name = ""

    def observe(self, observer: Observer) -> None:
        self.observer = observer

    def count_dirty(self) -> int:
        return 0

    def drop_clean(self, spared: Collection[str]) -> int:
        """Remove the copies of blobs that an upstream has. Return how many there were."""
        return 0

    def flush(self) -> None:
        """Return once no blob that was dirty still is."""
        raise Unsupported("Function not implemented: this root has no backing store")

    def open(self, udig: str) -> Blob:
        """Return a blob, or raise NotFound. A small one is verified now, a large one as read."""
        raise NotImplementedError

    def open_many(self, udigs: Sequence[str]) -> Iterator[Blob | Failure]:
        """Open each blob when its turn comes, or yield why not."""
        return map(self.try_open, udigs)

    def try_open(self, udig: str) -> Blob | Failure:
        try:
            return self.open(udig)
        except (BlobioError, OSError) as error:
            return error

    def open_part(self, udig: str) -> Blob:
        """Like `open`, for a reader that wants a range: a cache need not fetch the rest."""
        return self.open(udig)

    def eat(self, udig: str) -> None:
        """Raise unless the store has the blob, intact."""
        with self.open(udig) as blob:
            blob.verify()

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """Like `sizes`, for a caller that puts what is lacking: None may also mean "unknown"."""
        return self.sizes(udigs)

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """Return each blob's size, or None, without reading it."""
        raise NotImplementedError

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        """Return the next udigs in order, with their sizes, leaving out the empty blobs."""
        raise NotImplementedError

    def receive(self, name: str) -> Intake:
        """Begin a new blob under a udig, or under an algorithm if the digest is not known."""
        raise NotImplementedError

    def commit(self, intakes: Sequence[Intake]) -> None:
        """Store the intakes durably, sharing their syncs. Set `failure` on each that is not."""
        raise NotImplementedError

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        """Promise for blobs that are already here, and intact, all that a put would."""
        raise NotImplementedError

    def claim(self, udig: str) -> Claim:
        """Begin a take."""
        raise NotImplementedError

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        """Return each blob's tenure, or None."""
        return [None if size is None else OWNED for size in self.sizes(udigs)]

    def catalog(self) -> Catalog:
        raise _no_names()

    def pin(self, name: str) -> Pin:
        """Return a new pin, or one more hold on the pin of this name."""
        raise _no_names()

    def prune(self, delete: bool, grace: float, record: Callable[[Blobs], None]) -> tuple[int, int]:
        """Count the blobs that are not owned, named or pinned, and their bytes. Or remove them."""
        raise _no_names()

    def collect(self, blobs: Blobs, grace: float, record: Callable[[Blobs], None]) -> None:
        """Prune just these blobs."""
        raise _no_names()

    def close(self) -> None:
        """Let go of open files. The store opens them again if it is used."""

    def listing(self) -> Iterator[tuple[str, int]]:
        return all_pages(lambda after: self.list(after, PAGE))

    def commit_one(self, intake: Intake) -> str:
        self.commit([intake])
        if intake.failure:
            raise intake.failure
        return intake.udig

    def put(self, name: str, chunks: Iterable[bytes], tenure: int = OWNED) -> str:
        with self.receive(name) as intake:
            intake.tenure = tenure
            for chunk in chunks:
                intake.write(chunk)
            return self.commit_one(intake)


def _no_names() -> Unsupported:
    return Unsupported("Function not implemented: this kind of store has no names")
