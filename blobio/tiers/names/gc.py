"""`blobio gc` in a bucket: removing the owned blobs that nothing keeps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from blobio.blob import Closing
from blobio.client import DEFAULT_TIMEOUT
from blobio.errors import EBUSY, Refused, refusal
from blobio.root import Root
from blobio.tenure import DEFAULT_GRACE, OWNED
from blobio.tiers.audit import HEADS, START, may_be_audit
from blobio.tiers.bucket import Bucket
from blobio.tiers.identity import identity_of
from blobio.tiers.names import history
from blobio.tiers.names.collector import Blobs, collect
from blobio.tiers.s3.conditional import Registers


class BucketGc(Closing):
    def __init__(self, url: str, root: Root, is_shared: bool) -> None:
        self._bucket = Bucket(url, DEFAULT_TIMEOUT / 3)
        self._root = root
        self._is_shared = is_shared

    def close(self) -> None:
        self._bucket.close()

    def count_present(self, udigs: Sequence[str]) -> int:
        return len(self._bucket.sizes_in(OWNED, udigs))

    def collect(self, is_kept: Callable[[str], bool], delete: bool) -> Iterator[Blobs]:
        """Yield the blobs that are, or would be, removed."""
        if delete and not self._is_shared:
            self._refuse_if_shared()

        def spare(udigs: Sequence[str]) -> Iterable[bool]:
            rest = [udig for udig in udigs if not is_kept(udig)]
            verdicts = self._bucket.readers.map(lambda u: may_be_audit(u, self._start_of), rest)
            doomed = {udig for udig, is_audit in zip(rest, verdicts, strict=True) if not is_audit}
            return [udig not in doomed for udig in udigs]

        registers = Registers(self._bucket.s3)
        return collect(
            self._bucket, registers, [OWNED], delete=delete, grace=DEFAULT_GRACE, spare=spare
        )

    def _refuse_if_shared(self) -> None:
        ours = identity_of(self._root)
        for entry in self._bucket.s3.entries(history.FOLDER + HEADS):
            if entry.size and entry.key != ours:
                raise refusal(
                    EBUSY,
                    f"another root uses {self._bucket.s3.url}, as the name {HEADS}{entry.key} "
                    "shows; if the listings cover the blobs of every root, add --shared",
                )

    def _start_of(self, udig: str) -> bytes | None:
        try:
            return b"".join(self._bucket.read_range(udig, 0, START))
        except Refused:
            return None
