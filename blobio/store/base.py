"""The interface that every store has."""

from __future__ import annotations

from blobio.blob import PAGE, Blob, Closing, all_pages
from blobio.errors import Failure, Unsupported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Iterator, Sequence

    from blobio.store.intake import Intake


class Observer:
    """Hears what a store does beside its answers. This one ignores it all."""

    def progress(self) -> None:
        """Long work moved on by a chunk."""

    def alive(self) -> None:
        """The same, where nothing may be said to a client."""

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
        raise NotImplementedError

    def listing(self) -> Iterator[tuple[str, int]]:
        return all_pages(lambda after: self.list(after, PAGE))

    def commit_one(self, intake: Intake) -> str:
        self.commit([intake])
        if intake.failure:
            raise intake.failure
        return intake.udig

    def put(self, name: str, chunks: Iterable[bytes]) -> str:
        with self.receive(name) as intake:
            for chunk in chunks:
                intake.write(chunk)
            return self.commit_one(intake)
