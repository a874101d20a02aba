"""A blob's bytes on their way somewhere: from a store, a service or a user's file."""

from __future__ import annotations

from blobio.errors import VerificationError
from blobio.hashing import StreamHasher
from blobio.udig import algorithm_of, udig_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
    from typing import Self

SMALL = 1 << 20  # a blob up to this size is handled whole, in memory
CHUNK = 512 << 10
UNKNOWN_SIZE = -1
PAGE = 10_000  # udigs in one page of a listing, or one question about sizes


class Closing:
    """Gives `with` to a class that has `close`."""

    __slots__ = ()

    def close(self) -> None:
        """Release what is held. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Blob(Closing):
    """A blob that is whole in `data`. In subclasses `data` may be None, and `chunks` streams."""

    __slots__ = ("data", "size", "udig")

    def __init__(self, udig: str, size: int, data: bytes | None) -> None:
        self.udig = udig
        self.size = size
        self.data = data

    def chunks(self) -> Iterator[bytes]:
        """Yield the bytes. If they are wrong, raise in place of the last chunk."""
        if self.data:
            yield self.data

    def read(self) -> bytes:
        return b"".join(self.chunks()) if self.data is None else self.data

    def range(self, offset: int, length: int) -> Iterator[bytes]:
        """Yield a part. The whole is read and checked before the part's last chunk is given."""
        held = b""
        for chunk in self.chunks():
            piece = chunk[offset : offset + length]
            offset = max(0, offset - len(chunk))
            length -= len(piece)
            if piece:
                if held:
                    yield held
                held = piece
        if held:
            yield held

    def verify(self) -> None:
        for _ in self.chunks():
            pass

    def descriptor(self) -> int | None:
        """Return an open file that holds just these bytes, unverified, if there is one."""
        return None


class StreamedBlob(Blob):
    """A blob whose bytes come once, from a generator that checks them."""

    __slots__ = ("_chunks", "_release")

    def __init__(
        self, udig: str, size: int, chunks: Generator[bytes], release: Callable[[], None]
    ) -> None:
        super().__init__(udig, size, None)
        self._chunks = chunks
        self._release: Callable[[], None] | None = release

    def chunks(self) -> Iterator[bytes]:
        return self._chunks

    def close(self) -> None:
        self._chunks.close()
        release, self._release = self._release, None
        if release:
            release()


def mismatch(udig: str) -> VerificationError:
    return VerificationError(f"{udig}: the bytes received do not match the digest")


def verified_whole(udig: str, data: bytes) -> Blob:
    if udig_of(udig.partition(":")[0], data) != udig:
        raise mismatch(udig)
    return Blob(udig, len(data), data)


def verified(udig: str, chunks: Iterable[bytes]) -> Generator[bytes]:
    """Pass chunks on, holding the last one back until the whole has matched the udig."""
    hasher = StreamHasher(algorithm_of(udig))
    held = b""
    try:
        for chunk in chunks:
            if chunk:
                hasher.update(chunk)
                if held:
                    yield held
                held = chunk
        if hasher.udig() != udig:
            raise mismatch(udig)
    finally:
        hasher.close()
    if held:
        yield held


def all_pages(page_after: Callable[[str], Sequence[tuple[str, int]]]) -> Iterator[tuple[str, int]]:
    after = ""
    while page := page_after(after):
        yield from page
        after = page[-1][0]
