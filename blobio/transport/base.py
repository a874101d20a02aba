"""What every transport offers. Udigs given to one have been checked."""

from __future__ import annotations

from blobio.blob import PAGE, Blob, Closing, all_pages
from blobio.errors import BlobioError, Refused, Unsupported
from blobio.files.source import identify
from blobio.tenure import COLLECTABLE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Sequence

    from blobio.names import Catalog


class Transport(Closing):
    """The bulk calls give each blob's refusal as its result, and raise any other failure."""

    def create(self) -> object:
        """Make the store if it is not there, as the first put would. A server has its own."""

    def open(self, udig: str) -> Blob:
        raise NotImplementedError

    def put(self, blob: Blob) -> str:
        raise NotImplementedError

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        """Let the service forget the blob once `save` has returned."""
        raise NotImplementedError

    def remove(self, udig: str) -> None:
        """Have the service forget a blob of which no copy is wanted."""
        self.take(udig, lambda blob: blob.verify())

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        """Call `forget` once the service surely has the blob."""
        raise NotImplementedError

    def eat(self, udig: str) -> None:
        raise NotImplementedError

    def wrap(self) -> str:
        raise self.lacks("wrap")

    def roll(self, udig: str) -> None:
        raise self.lacks("roll")

    def prove(self, nonce: str, udigs: Sequence[str]) -> str:
        """Return the service's SHA-256 of the nonce and then at most a page of blobs."""
        raise self.lacks("prove storage")

    def flush(self) -> None:
        raise self.lacks("flush")

    def drop_cache(self) -> int:
        raise self.lacks("drop its cache")

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        raise self.lacks("tell sizes")

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """Like `sizes`, for a caller that puts what is lacking: None may also mean "unknown"."""
        return self.sizes(udigs)

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        raise self.lacks("list its blobs")

    def listing(self) -> Iterator[tuple[str, int]]:
        return all_pages(self.list_page)

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        """For each udig: does the service hold it, intact and durable, so that no put is needed?"""
        return [False] * len(udigs)

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        raise self.lacks("keep names")

    def catalog(self) -> Catalog:
        raise self.lacks("keep names")

    def hold(self, pin: str, udigs: Sequence[str], tenure: int = COLLECTABLE) -> list[bool]:
        """Pin at most a page of blobs against pruning. Say of each whether it need not be sent."""
        raise self.lacks("keep names")

    def stash_many(
        self, blobs: Iterable[Blob], tenure: int = COLLECTABLE
    ) -> Iterator[str | BlobioError]:
        """Like `put_many`, for blobs that are wanted only for a name. Hold them first."""
        raise self.lacks("keep names")

    def release(self, pin: str) -> None:
        raise self.lacks("keep names")

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        """Return the number and the size of the blobs that are, or would be, removed."""
        raise self.lacks("keep names")

    def read_range(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        with self.open(udig) as blob:
            yield from blob.range(offset, length)

    def open_many(self, udigs: Iterable[str]) -> Iterator[Blob | BlobioError]:
        """Each blob is open until the next is asked for."""
        for udig in udigs:
            try:
                blob = self.open(udig)
            except Refused as refusal:
                yield refusal
            else:
                with blob:
                    yield blob

    def put_many(self, blobs: Iterable[Blob]) -> Iterator[str | BlobioError]:
        for blob in blobs:
            yield self._try_put(blob)

    def put_missing(self, blobs: Sequence[Blob]) -> list[str | BlobioError]:
        """Like `put_many`, but send only what the service lacks, and each blob once."""
        distinct = {identify(blob): blob for blob in blobs}
        results: dict[str, str | BlobioError] = {udig: udig for udig in distinct}
        kept = self.keep_many(list(distinct))
        missing = [udig for udig, is_kept in zip(distinct, kept, strict=True) if not is_kept]
        results.update(zip(missing, self.put_many(distinct[u] for u in missing), strict=True))
        return [results[blob.udig] for blob in blobs]

    def _try_put(self, blob: Blob) -> str | BlobioError:
        try:
            return self.put(blob)
        except Refused as refusal:
            return refusal

    def lacks(self, ability: str) -> Unsupported:
        return Unsupported(f"Function not implemented: this kind of service cannot {ability}")
