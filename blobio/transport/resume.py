"""Going on with a download that was cut."""

from __future__ import annotations

from blobio.errors import Unavailable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterator

_MOST_IN_VAIN = 3  # cuts in a row with no byte between them


def resumed(chunks: Iterator[bytes], rest: Callable[[int], Iterator[bytes]]) -> Generator[bytes]:
    """Pass chunks on. After a cut, go on with `rest` of the number of bytes that have come."""
    done = in_vain = 0
    while True:
        try:
            for chunk in chunks:
                done, in_vain = done + len(chunk), 0
                yield chunk
            return
        except Unavailable:
            in_vain += 1
            if in_vain == _MOST_IN_VAIN:
                raise
        chunks = rest(done)
