"""Objects: bytes that a client names by their SHA-256, as Git LFS and Bazel do."""

from __future__ import annotations

from collections.abc import Sequence

from biod.gateway.exchange import Exchange
from blobio.blob import Blob
from blobio.errors import TooLarge, Unsupported
from blobio.tenure import OWNED


class Objects:
    """The top level's objects, which are plain blobs. A space has a subclass."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange

    def path_of(self, udig: str) -> str:
        return f"/blobs/{udig}"

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """Return each object's size, or None. Those that are found count as used."""
        return self.exchange.verbs.store.sizes(udigs)

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        """The same for an upload, where None may also mean "unknown"."""
        return self.exchange.verbs.store.known_sizes(udigs)

    def open(self, udig: str) -> Blob:
        return self.exchange.verbs.store.open(udig)

    def keep(self, udigs: list[str], verify: bool) -> list[str]:
        """Of objects that were just found, return those that need no put."""
        verbs = self.exchange.verbs
        if not verbs.allows("eat"):
            return []
        if verify:
            return verbs.keep_present(udigs)
        try:
            tenures = verbs.store.tenures(udigs) if udigs else ()
        except Unsupported:  # a parent that is too old to have any but owned blobs
            tenures = [OWNED] * len(udigs)
        owned = [udig for udig, tenure in zip(udigs, tenures, strict=True) if tenure == OWNED]
        for udig in owned:
            verbs.record(verbs.begin_keep(udig))
        return owned

    def check_room(self, size: int, promised: int) -> None:
        """Raise if a put of this size would fail, after others of `promised` bytes."""
        verbs = self.exchange.verbs
        if size > (limit := verbs.config.max_blob_size):
            raise TooLarge(f"File too large: the server's limit is {limit} bytes")
        verbs.context.guard_min_free(promised + size)
