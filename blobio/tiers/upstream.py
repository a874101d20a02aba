"""What a cache needs of the service behind it."""

from __future__ import annotations

from blobio.blob import Blob
from blobio.errors import Unavailable
from blobio.tenure import OWNED, PRIVATE
from blobio.transport.base import Transport
from blobio.unix.disk import read_span

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from blobio.errors import Failure
    from blobio.transport.standing import Standing


class Down(Unavailable):
    """The whole upstream is out, so other blobs would fare no better."""


class Upstream(Transport):
    standings: Sequence[Standing] = ()
    width = 1  # how many large blobs are worth sending at once

    def gather(self, udigs: Sequence[str], limit: int) -> Iterator[Blob | None]:
        """Yield each blob, or None if it is not small or cannot be had. Stop near `limit` bytes."""
        raise NotImplementedError

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        """As a store's `keep` does."""
        raise NotImplementedError

    def send(
        self, blobs: Sequence[Blob], tenure: int = OWNED, may_have: bool = True
    ) -> Iterator[Failure | None]:
        """Store the blobs, and yield each one's failure. Raise if the upstream is down.

        Those that it has, intact, are not sent. `may_have` says whether that is likely.
        """
        raise NotImplementedError

    def pin(self, pin: str, udigs: Sequence[str]) -> None:
        """Like `hold`, for a caller that will send the blobs in any case."""
        self.hold(pin, udigs, PRIVATE)

    def check(self) -> None:
        """Find out whether the upstream is still the one that the clean copies rely on."""


class OpenFile(Blob):
    """A large blob in a file that another owns. It can be read again, and by any thread.

    Whoever receives the bytes checks them.
    """

    __slots__ = ("_fd",)

    def __init__(self, udig: str, size: int, fd: int) -> None:
        super().__init__(udig, size, None)
        self._fd = fd

    def chunks(self) -> Iterator[bytes]:
        return read_span(self._fd, 0, self.size)

    def descriptor(self) -> int:
        return self._fd
