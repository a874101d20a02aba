"""Removing the blobs that were stored only for names, once no name reaches them."""

from __future__ import annotations

import fcntl
from collections.abc import Callable, Iterator, Sequence

from blobio import nodes
from blobio.blob import PAGE
from blobio.errors import BlobioError, Corrupt, NotFound, describe
from blobio.store.names import reach
from blobio.store.names.catalog import LocalCatalog
from blobio.store.names.pins import PinReader
from blobio.store.packs.compaction import compact_now
from blobio.store.places import Places
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.unix.parallel import batched

Blobs = Sequence[tuple[str, int]]


class Collector:
    def __init__(
        self, store: Places, catalog: LocalCatalog, record: Callable[[Blobs], None]
    ) -> None:
        self._store = store
        self._catalog = catalog
        self._record = record

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        """Return the number and the size of the blobs that are, or would be, removed."""
        if not (packs := self._store.packs()):
            return 0, 0
        self._check_reached()
        count = size = 0
        for candidates in self._candidates():
            garbage = self.collect(candidates, grace, delete)
            self._store.observer.give_way()
            count, size = count + len(garbage), size + sum(each for _, each in garbage)
        if delete:
            compact_now(packs)
        return count, size

    def _candidates(self) -> Iterator[Blobs]:
        yield from self._store.need_packs().collectable()
        for tenure in (COLLECTABLE, PRIVATE):
            yield from batched(self._store.trees[tenure].listing(), PAGE // 10)
        yield []  # so that lapsed pins go, even if nothing else does

    def collect(self, candidates: Blobs, grace: float, delete: bool = True) -> Blobs:
        """Remove those of these blobs that nothing needs, and return them."""
        store, catalog = self._store, self._catalog
        store.observer.progress()
        if candidates and not catalog.exists():
            raise Corrupt(f"{store.data}/names is missing, so nothing is pruned; restore it")
        garbage = {udig for udig, _ in candidates}
        garbage -= catalog.reached_among(garbage)
        pins = PinReader(store.data, grace, garbage)
        if garbage:
            pins.subtract()
        if delete and (garbage or not candidates):
            with store.lock_removals(fcntl.LOCK_EX):  # the slow part was done without it
                garbage -= catalog.reached_among(garbage)
                catalog.secure()
                pins.subtract(remove_lapsed=not candidates)
                garbage = store.forget_below(list(garbage), OWNED)
        tenures = store.tenures([udig for udig, _ in candidates]) if garbage else []
        # A collectable copy of a blob that is also owned is no loss, and gets no record.
        gone = [
            blob
            for blob, tenure in zip(candidates, tenures, strict=False)
            if blob[0] in garbage and tenure != OWNED
        ]
        if delete and gone:
            self._record(gone)
        return gone

    def _check_reached(self) -> None:
        catalog, store = self._catalog, self._store
        if not catalog.exists():
            return
        try:
            with catalog.database().reading() as sql:
                needs_recount = reach.is_overcounted(sql)
            if needs_recount:
                with catalog.changing() as sql:
                    for _ in reach.recount(sql, store.open):
                        store.observer.progress()
            links: list[nodes.Link] = []
            while True:
                with catalog.database().reading() as sql:
                    if not (links := reach.page(sql, links[-1] if links else None)):
                        return
                self._check_links(links)
        except (BlobioError, OSError) as error:
            raise Corrupt(
                f"nothing was pruned, since a name reaches what cannot be read ({describe(error)});"
                " `blobio fsck` says which: heal it or forget it"
            ) from None

    def _check_links(self, links: list[nodes.Link]) -> None:
        store = self._store
        store.observer.give_way()
        for (udig, is_node), size in zip(links, store.sizes([u for u, _ in links]), strict=True):
            try:
                if is_node or size is None:
                    store.open(udig).close()
            except NotFound:
                with store.lock_removals(fcntl.LOCK_SH):  # another may have forgotten and pruned it
                    if self._catalog.reached_among([udig]):
                        store.open(udig).close()
