"""blobio fsck."""

from __future__ import annotations

from blobio.cli.command import Command, root_for, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, plural, report, say
from blobio.errors import BlobioError, Corrupt, describe
from blobio.root import Root
from blobio.store.base import Observer
from blobio.udig import is_valid
from blobio.units import format_size
from blobio.unix.disk import names_in
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from blobio.store.tree import TreeStore
    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 1024, 64 << 20


def run_fsck(arguments: list[str]) -> int:
    command = Command(
        "fsck",
        "Verify every blob in a root, and quarantine the damaged. A server may be running.\n"
        "Exits 1 if a blob is damaged and was not repaired.",
        "blobio fsck --root /var/lib/biod --repair-from mirror.example:1797",
    )
    command.add_root()
    command.add_argument(
        "--repair-from", metavar="ADDRESS", help="fetch good copies of quarantined blobs from here"
    )
    command.add_jobs()
    command.add_timeout()
    options = command.parse(arguments)
    tree = Root(root_for(options)).tree
    count, size, damaged = _check(tree, options.jobs or cores())
    lost = _without_good_copy(tree, damaged)
    earlier = _without_good_copy(tree, _quarantined(tree)) - lost
    summary = f"checked {plural(count, 'blob')} ({format_size(size)}): {len(damaged):,} damaged"
    if options.repair_from and (wanted := lost | earlier):
        with transport_for(options, options.repair_from) as source:
            lost = {udig for udig in sorted(wanted) if not _repair(tree, source, udig)}
        summary += f", {len(wanted - lost):,} repaired"
    elif earlier:
        say(f"{plural(len(earlier), 'blob')} quarantined earlier can be fetched with --repair-from")
    print(summary)
    return NO if lost else OK


class _Checker(Observer):
    def __init__(self, tree: TreeStore) -> None:
        self._tree = tree
        self._findings: list[tuple[str, str]] = []
        tree.observe(self)

    def quarantined(self, udig: str, outcome: str) -> None:
        self._findings.append((udig, outcome))

    def check(
        self, batch: list[tuple[str, int]], advance: Callable[[int], None]
    ) -> tuple[int, int, list[tuple[str, str]]]:
        self._findings = []
        for udig, _ in batch:
            for path in self._tree.layout.paths(udig):
                try:
                    with self._tree.open_copy(udig, path) as blob:
                        blob.verify()
                except (Corrupt, FileNotFoundError):
                    pass
                except OSError as error:
                    self._findings.append((udig, f"unreadable: {describe(error)}"))
        advance(len(batch))
        return len(batch), sum(size for _, size in batch), self._findings


def _check(tree: TreeStore, jobs: int) -> tuple[int, int, set[str]]:
    count, size, damaged = 0, 0, set()
    batches = batched(tree.listing(), _BATCH, lambda entry: entry[1], _BATCH_BYTES)
    with Progress("fsck", tree.layout.estimate_count(), " blobs") as progress:
        for blobs, weight, findings in parallel_map(
            _Checker(tree).check, batches, jobs, progress.advance
        ):
            count, size = count + blobs, size + weight
            for udig, outcome in findings:
                progress.hide()
                print(f"damaged {udig}: {outcome}", flush=True)
                damaged.add(udig)
    return count, size, damaged


def _quarantined(tree: TreeStore) -> set[str]:
    udigs = (name.partition(".")[0].replace("-", ":") for name in names_in(tree.quarantine))
    return {udig for udig in udigs if is_valid(udig)}


def _without_good_copy(tree: TreeStore, udigs: set[str]) -> set[str]:
    lacking = set()
    for udig in udigs:
        try:
            with tree.open(udig) as blob:
                blob.verify()
        except (BlobioError, OSError):
            lacking.add(udig)
    return lacking


def _repair(tree: TreeStore, source: Transport, udig: str) -> bool:
    try:
        with source.open(udig) as blob:
            tree.put(udig, blob.chunks())
    except (BlobioError, OSError) as error:
        report(error, f"cannot repair {udig}")
        return False
    print(f"repaired {udig}")
    return True
