"""Holding data to what its post says."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from blobio.errors import VerificationError
from blobio.posts import sums
from blobio.posts.message import Malformed
from blobio.posts.post import Post


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise Malformed(f"the file is over --max-size, {limit} bytes")


def checked(post: Post, chunks: Iterable[bytes], may_overrun: bool = False) -> Iterator[bytes]:
    """Pass data on, and raise at its end unless it has the post's size and sum.

    With `may_overrun`, bytes beyond the size count towards the sum, and are then dropped.
    """
    hasher = sums.new_hasher(post.sum.method) if post.sum.covers_content else None
    size = 0
    for chunk in chunks:
        if hasher:
            hasher.update(chunk)
        size += len(chunk)
        if post.size is not None and size > post.size:
            if not may_overrun:
                raise VerificationError(f"it has more than the {post.size} bytes announced")
            chunk, size = chunk[: len(chunk) - (size - post.size)], post.size
        yield chunk
    if post.size is not None and size != post.size:
        raise VerificationError(f"it has {size} bytes, not the {post.size} announced")
    if hasher and hasher.hexdigest().lower() != post.sum.value:
        raise VerificationError("the bytes do not match the sum")


def matches(post: Post, chunks: Iterable[bytes]) -> bool:
    try:
        for _ in checked(post, chunks):
            pass
    except VerificationError:
        return False
    return True
