"""blobio fsck."""

from __future__ import annotations

import fcntl
import functools
import itertools
import json

from blobio.cli import slot_roots
from blobio.cli.command import Command, root_for, transport_for
from blobio.cli.progress import Progress
from blobio.cli.report import NO, OK, plural, report, say
from blobio.errors import BlobioError, Corrupt, Refused, describe
from blobio.root import Root
from blobio.store.base import Observer
from blobio.tenure import OWNED
from blobio.text import one_line
from blobio.units import format_size
from blobio.unix.parallel import batched, cores, parallel_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from blobio.blob import Blob
    from blobio.nodes import Link
    from blobio.snapshots.damage import Casualty
    from blobio.store.local import LocalStore
    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 1024, 64 << 20


def run_fsck(arguments: list[str]) -> int:
    command = Command(
        "fsck",
        "Verify every blob in a root, and quarantine the damaged. A server may be running.\n"
        "Says which names and files each damaged or missing blob belongs to.\n"
        "Verifies the slots' shares too. Exits 1 if anything is lost and was not repaired.",
        "blobio fsck --root /var/lib/biod --repair-from mirror.example:1797",
    )
    command.add_root()
    command.add_argument(
        "--repair-from", metavar="ADDRESS", help="fetch good copies of lost blobs from here"
    )
    command.add_argument("--reindex", action="store_true", help="first rebuild the packs' index")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_jobs()
    command.add_timeout()
    options = command.parse(arguments)
    root = Root(root_for(options), create=False)
    store = root.local

    def tell(line: str) -> None:
        if not options.json:
            print(line, flush=True)

    if options.reindex and (packs := store.packs()):
        packs.log.reindex()
    count, size, damaged = _check(store, options.jobs or cores(), tell)
    lost, tenures = _without_good_copy(store, damaged), store.lost()
    missing = sorted(_missing(store) - lost)
    for udig in missing:
        tell(f"missing {udig}: a name reaches it")
    lost.update(missing)
    earlier, repaired = tenures.keys() - lost, []
    summary = f"checked {plural(count, 'blob')} ({format_size(size)}): {len(damaged):,} damaged"
    summary += f", {len(missing):,} missing" * bool(missing)
    if options.repair_from and (wanted := sorted(lost | earlier)):
        with transport_for(options, options.repair_from) as source:
            for udig in wanted:
                if _repair(store, source, udig, tenures.get(udig)):
                    tell(f"repaired {udig}")
                    repaired.append(udig)
        lost = set(wanted) - set(repaired)
        summary += f", {len(repaired):,} repaired"
    elif earlier:
        say(f"{plural(len(earlier), 'blob')} quarantined earlier can be fetched with --repair-from")
    casualties = _casualties(store, lost)
    for casualty in casualties:
        tell(_describe(casualty))
    tell(summary)
    slots = slot_roots.fsck(root, options.jobs or cores(), tell)
    if options.json:
        result = {"blobs": count, "bytes": size, "damaged": damaged, "repaired": repaired}
        result |= {"missing": missing, "names": [each._asdict() for each in casualties]}
        result |= {"lost": sorted(lost | earlier - set(repaired)), "slots": slots}
        print(json.dumps(result, indent=2))
    return NO if lost or slots["damaged"] else OK


class _Checker(Observer):
    def __init__(self, store: LocalStore) -> None:
        self._store = store
        self._findings: list[tuple[str, str]] = []
        store.observe(self)

    def quarantined(self, udig: str, outcome: str) -> None:
        self._findings.append((udig, outcome))

    def check(
        self, batch: list[tuple[str, int]], advance: Callable[[int], None]
    ) -> tuple[int, int, list[tuple[str, str]]]:
        """Verify every copy of each blob."""
        self._findings, udigs = [], [udig for udig, _ in batch]
        if packs := self._store.packs():
            for udig in udigs:
                self._verify(udig, functools.partial(packs.find, udig))
        for tree in self._store.trees:
            for udig in tree.present(udigs):
                for path in tree.layout.paths(udig):
                    self._verify(udig, functools.partial(tree.open_copy, udig, path))
        advance(len(batch))
        return len(batch), sum(size for _, size in batch), self._findings

    def _verify(self, udig: str, open_copy: Callable[[], Blob | None]) -> None:
        try:
            if (blob := open_copy()) is not None:
                with blob:
                    blob.verify()
        except (Corrupt, FileNotFoundError):
            pass
        except OSError as error:
            self._findings.append((udig, f"unreadable: {describe(error)}"))


def _check(
    store: LocalStore, jobs: int, tell: Callable[[str], None]
) -> tuple[int, int, dict[str, str]]:
    count, size, damaged = 0, 0, {}
    batches = batched(store.listing(), _BATCH, lambda entry: entry[1], _BATCH_BYTES)
    with Progress("fsck", store.estimate_count(), " blobs") as progress:
        for blobs, weight, findings in parallel_map(
            _Checker(store).check, batches, jobs, progress.advance
        ):
            count, size = count + blobs, size + weight
            for udig, outcome in findings:
                progress.hide()
                tell(f"damaged {udig}: {outcome}")
                damaged[udig] = outcome
    return count, size, damaged


def _without_good_copy(store: LocalStore, udigs: Iterable[str]) -> set[str]:
    lacking = set()
    for udig in udigs:
        try:
            store.eat(udig)
        except (BlobioError, OSError):
            lacking.add(udig)
    return lacking


def _missing(store: LocalStore) -> set[str]:
    """Return the blobs that a name reaches and the store lacks, however they went."""
    from blobio.store.names import reach

    catalog, absent = store.catalog(), set[str]()
    links: list[Link] = []
    while catalog.exists():
        with catalog.database().reading() as sql:
            if not (links := reach.page(sql, links[-1] if links else None)):
                break
        absent.update(_absent(store, [udig for udig, _ in links]))
    if not absent:
        return absent
    with store.lock_removals(fcntl.LOCK_SH):  # they may have been forgotten and pruned meanwhile
        return set(_absent(store, list(catalog.reached_among(absent))))


def _absent(store: LocalStore, udigs: list[str]) -> list[str]:
    return [udig for udig, size in zip(udigs, store.sizes(udigs), strict=True) if size is None]


def _casualties(store: LocalStore, lost: set[str]) -> list[Casualty]:
    from blobio.snapshots.damage import casualties

    named = frozenset(store.named_among(lost))
    return list(casualties(store.catalog(), store.open, named)) if named else []


def _describe(casualty: Casualty) -> str:
    udig, name, path, numbers = casualty
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    versions = ",".join(f"{run[0]}-{run[-1]}" if run[1:] else f"{run[0]}" for run in spans)
    return f"{udig} belongs to {name}@{versions}" + f": {one_line(path)}" * bool(path)


def _tenure_at(source: Transport, udig: str) -> int:
    """For a blob that left no trace of its own."""
    try:
        (tenure,) = source.tenures([udig])
    except Refused:
        tenure = None
    return OWNED if tenure is None else tenure


def _repair(store: LocalStore, source: Transport, udig: str, tenure: int | None) -> bool:
    try:
        tenure = _tenure_at(source, udig) if tenure is None else tenure
        with source.open(udig) as blob:
            store.put(udig, blob.chunks(), tenure)
    except (BlobioError, OSError) as error:
        report(error, f"cannot repair {udig}")
        return False
    return True
