"""blobio sync."""

from __future__ import annotations

from blobio.cli.command import Command, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import OK, plural, report
from blobio.errors import BlobioError, Refused, Unsupported, VerificationError
from blobio.root import require_root
from blobio.transport.local import LocalTransport
from blobio.udig import is_valid
from blobio.units import format_size
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.blob import Blob
    from blobio.transport.base import Transport

    Entry = tuple[str, int]

_BATCH, _BATCH_BYTES = 512, 8 << 20


def run_sync(arguments: list[str]) -> int:
    command = Command(
        "sync",
        "Copy to TO every blob that FROM has and TO lacks. Nothing is deleted.",
        "blobio sync localhost:1797 fs:/mnt/backup/blobs",
    )
    command.add_argument("source", metavar="FROM", help="an address")
    command.add_argument("target", metavar="TO", help="an address")
    command.add_jobs()
    command.add_timeout()
    options = command.parse(arguments)
    if options.source.startswith("fs:"):
        require_root(options.source.removeprefix("fs:"))
    status, copied, copied_bytes, present = OK, 0, 0, 0
    with (
        transport_for(options, options.source) as source,
        transport_for(options, options.target) as target,
        Progress("sync") as progress,
    ):
        if isinstance(target, LocalTransport):
            target.create()
        batches = batched(source.listing(), _BATCH, lambda entry: entry[1], _BATCH_BYTES)
        copy = _Copier(source, target).copy
        for count, outcomes in parallel_map(
            copy, batches, options.jobs or cores(), progress.advance
        ):
            present += count - len(outcomes)
            for udig, outcome in outcomes:
                if isinstance(outcome, BlobioError):
                    status = max(status, report(outcome, udig))
                else:
                    copied, copied_bytes = copied + 1, copied_bytes + outcome
    print(
        f"copied {plural(copied, 'blob')} ({format_size(copied_bytes)}); {present:,} already there"
    )
    return status


class _Copier:
    def __init__(self, source: Transport, target: Transport) -> None:
        self._source = source
        self._target = target

    def copy(
        self, batch: list[Entry], advance: Callable[[int], None]
    ) -> tuple[int, list[tuple[str, int | BlobioError]]]:
        """Return the batch's length, and for each blob that was lacking its size or its failure."""
        outcomes: dict[str, int | BlobioError] = {
            udig: Unsupported("its algorithm is unknown here; upgrade blobio")
            for udig, _ in batch
            if not is_valid(udig)
        }
        lacking = self._lacking({udig: size for udig, size in batch if udig not in outcomes})
        outcomes.update(lacking)
        small: list[Blob] = []
        for udig, blob in zip(lacking, self._source.open_many(lacking), strict=True):
            try:
                if isinstance(blob, BlobioError):
                    raise blob
                if blob.data is None:
                    self._target.put(blob)
                else:
                    small.append(blob)
            except (Refused, VerificationError) as error:
                outcomes[udig] = error
        for sent, result in zip(small, self._target.put_many(small), strict=True):
            if isinstance(result, BlobioError):
                outcomes[sent.udig] = result
        advance(sum(lacking.values()))
        return len(batch), list(outcomes.items())

    def _lacking(self, sizes: dict[str, int]) -> dict[str, int]:
        try:
            theirs = self._target.sizes(list(sizes))
        except Refused:  # a C server can be asked only by eat
            return {udig: size for udig, size in sizes.items() if not self._eats(udig)}
        return {
            udig: size
            for (udig, size), their in zip(sizes.items(), theirs, strict=True)
            if size != their
        }

    def _eats(self, udig: str) -> bool:
        try:
            self._target.eat(udig)
        except Refused:
            return False
        return True
