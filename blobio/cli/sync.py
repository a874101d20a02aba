"""blobio sync."""

from __future__ import annotations

import contextlib
import os

from blobio.cli import slot_roots
from blobio.cli.command import Command, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, plural, report, say
from blobio.cli.sync_blobs import BlobCopier
from blobio.cli.sync_names import NameCopier
from blobio.errors import BlobioError, Refused, Unsupported
from blobio.root import require_root
from blobio.units import format_size
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 512, 8 << 20


def run_sync(arguments: list[str]) -> int:
    command = Command(
        "sync",
        "Copy to TO every blob that FROM has and TO lacks, and then each name's new versions.\n"
        "From one fs: root to another, copy the slots' shares too.\n"
        "Nothing is deleted. Exits 1 if a name's history differs between the two.",
        "blobio sync localhost:1797 fs:/mnt/backup/blobs",
    )
    command.add_argument("source", metavar="FROM", help="an address")
    command.add_argument("target", metavar="TO", help="an address")
    command.add_jobs()
    command.add_timeout()
    options = command.parse(arguments)
    if options.source.startswith("fs:"):
        require_root(options.source.removeprefix("fs:"))
    with (
        transport_for(options, options.source) as source,
        transport_for(options, options.target) as target,
    ):
        target.create()
        pin, status = _new_pin(target) if _has_names(source) else ("", OK)
        blobs = BlobCopier(source, target, pin)
        failed, summary = _copy_blobs(source, blobs, options.jobs or cores())
        status = max(status, failed)
        if pin:
            names = NameCopier(source, target, blobs)
            status = max(status, names.copy_all())
            summary += f"; {plural(names.versions, 'version')} of {plural(names.names, 'name')}"
            target.release(pin)
        status = max(status, slot_roots.sync(source, target))
    print(summary)
    return status


def _has_names(source: Transport) -> bool:
    try:
        return bool(source.catalog().page("", "", 1))
    except Refused as refusal:
        if not isinstance(refusal, Unsupported):
            say(f"warning: no names are copied, since FROM will not list them: {refusal}")
        return False


def _new_pin(target: Transport) -> tuple[str, int]:
    """Return a pin if the target keeps names, and a status. An older one is no failure."""
    try:
        target.hold(pin := os.urandom(16).hex(), [])
    except Refused as refusal:
        say(f"warning: no names are copied, since TO will not keep them: {refusal}")
        return "", OK if isinstance(refusal, Unsupported) else NO
    return pin, OK


def _sizes(source: Transport) -> Iterator[int]:
    with contextlib.suppress(BlobioError):  # the copying will say so
        yield from (size for _, size in source.listing())


def _copy_blobs(source: Transport, copier: BlobCopier, jobs: int) -> tuple[int, str]:
    status, copied, size, present = OK, 0, 0, 0
    batches = batched(source.listing(), _BATCH, lambda entry: entry[1], _BATCH_BYTES)
    with Progress("sync", _sizes(source)) as progress:
        for count, outcomes in parallel_map(copier.copy, batches, jobs, progress.advance):
            present += count
            for udig, outcome in outcomes.items():
                if isinstance(outcome, BlobioError):
                    status = max(status, report(outcome, udig))
                else:
                    copied, size = copied + 1, size + outcome
    return (
        status,
        f"copied {plural(copied, 'blob')} ({format_size(size)}); {present:,} already there",
    )
