"""The places on a root's disk where a blob may lie, and finding it among them.

An owned blob is a file in the tree or, if it is small and --pack was given, an entry in a pack.
Any other is in a pack if it is small, and otherwise in a tree of its own: data/collectable or
data/private. A blob moves by being stored in its new place before it leaves the old one.
"""

from __future__ import annotations

import os

from blobio.blob import Blob
from blobio.errors import BlobioError, Corrupt, not_found
from blobio.store import version
from blobio.store.base import Observer, Store
from blobio.store.layout import Layout
from blobio.store.tree import TreeStore
from blobio.tenure import OWNED, WORDS
from blobio.udig import is_empty, is_valid
from blobio.unix.disk import Descriptor, Disk, locked, names_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from blobio.errors import Failure
    from blobio.store.packs.store import PackStore


class Places(Store):
    def __init__(self, layout: Layout, disk: Disk) -> None:
        self.data = layout.data
        self.disk = disk
        self.tree = TreeStore(layout, disk)
        lesser = (TreeStore(Layout(self.data, only=word), disk) for word in WORDS[:OWNED])
        self.trees = (*lesser, self.tree)  # by tenure
        for tenure, tree in enumerate(self.trees):
            tree.tenure = tenure
        self._packs: PackStore | None = None
        # The likely places, and then an order in which every move of a blob leads onwards.
        self._order: Sequence[PackStore | TreeStore] = self.tree, *self.trees
        self._packs_folder = f"{self.data}/packs"

    def observe(self, observer: Observer) -> None:
        self.observer = observer
        for place in self._order:
            place.observe(observer)

    def close(self) -> None:
        if self._packs:
            self._packs.log.close()

    def packs(self) -> PackStore | None:
        """Return the packs. A root with none has nothing but the tree, and loads no more code."""
        if self._packs is None and os.access(self._packs_folder, os.F_OK):
            from blobio.store.packs.store import PackStore

            self._packs = PackStore(self.data, self.disk, self.tree.marks, self.observer)
            self._order = self._packs, *self._order, self._packs
        return self._packs

    def need_packs(self) -> PackStore:
        """Return the packs, having made the root one of the second format if need be."""
        while (packs := self.packs()) is None:
            version.upgrade(self.data, self.disk)
            self.disk.make_folders(self._packs_folder)
        return packs

    def open(self, udig: str) -> Blob:
        if (blob := self.find(udig)) is not None:
            return blob
        if is_empty(udig):
            return Blob(udig, 0, b"")
        raise not_found(udig)

    def open_many(self, udigs: Sequence[str]) -> Iterator[Blob | Failure]:
        if self._packs is None:
            return super().open_many(udigs)
        return self._packs.open_many(udigs, self.try_open)

    def find(self, udig: str) -> Blob | None:
        if self._packs is None:
            blob = self.tree.find(udig)
            if blob is not None or is_empty(udig) or not self.packs():
                return blob
        damage = None
        for place in self._order:
            try:
                if (found := place.find(udig)) is not None:
                    return found
            except Corrupt as error:
                damage = damage or error
        if damage:
            raise damage
        return None

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        sizes: list[int | None] = [None] * len(udigs) if self._packs else self.tree.sizes(udigs)
        for place in self._order if None in sizes and self.packs() else ():
            if unknown := [at for at, size in enumerate(sizes) if size is None]:
                for at, size in zip(
                    unknown, place.sizes([udigs[at] for at in unknown]), strict=True
                ):
                    sizes[at] = size
        return sizes

    def tenures(self, udigs: Sequence[str]) -> list[int | None]:
        if not (packs := self.packs()):
            return [None if size is None else OWNED for size in self.sizes(udigs)]
        best = dict(zip(udigs, packs.tenures(udigs), strict=True))
        for tenure, tree in enumerate(self.trees):
            lower = [udig for udig, found in best.items() if found is None or found < tenure]
            best.update(dict.fromkeys(tree.present(lower), tenure))
        if moved := [udig for udig, found in best.items() if found is None]:
            best.update(zip(moved, packs.tenures(moved), strict=True))
        return [OWNED if is_empty(udig) else best[udig] for udig in udigs]

    def intact(self, udigs: Sequence[str], least: int) -> list[bool]:
        """Is each blob here with at least this tenure, and does it verify?"""
        return [
            tenure is not None and tenure >= least and self._verifies(udig)
            for udig, tenure in zip(udigs, self.tenures(udigs), strict=True)
        ]

    def _verifies(self, udig: str) -> bool:
        self.observer.alive()
        try:
            with self.open(udig) as blob:
                blob.verify()
        except BlobioError:
            return False
        return True

    def secure_files(self, udigs: Sequence[str]) -> None:
        """See that those of these blobs that are files are synced: their writer may have died."""
        for tree in self.trees:
            tree.secure(tree.present(udigs))

    def lost(self) -> dict[str, int]:
        """Return the blobs that were quarantined and have not been healed, and their tenures."""
        tenures: dict[str, int] = {}
        for name in sorted(names_in(self.tree.quarantine)):
            stem, _, rest = name.partition(".")
            word = rest.partition(".")[2]
            if is_valid(udig := stem.replace("-", ":")):
                tenures[udig] = WORDS.index(word) if word in WORDS else OWNED
        sizes = self.sizes(list(tenures))
        return {u: t for (u, t), size in zip(tenures.items(), sizes, strict=True) if size is None}

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        found: dict[str, int] = {}
        packs = self.packs()
        places: Sequence[PackStore | TreeStore] = (
            [packs, *self.trees, packs] if packs else [self.tree]
        )
        for place in places:
            found.update(place.list(after, limit))
        return sorted(found.items())[:limit]

    def estimate_count(self) -> int:
        count = sum(tree.layout.estimate_count() for tree in self.trees)
        return count + packs.estimate_count() if (packs := self.packs()) else count

    def lock_removals(self, operation: int) -> Descriptor:
        """Takes share this lock. Whoever must not overlap with one holds it alone."""
        return locked(self.data, operation, self.observer.progress)

    def forget(
        self, udigs: Sequence[str], is_allowed: Callable[[], bool] = lambda: True
    ) -> set[str]:
        """Remove every copy durably, without asking what needs it. Return those that had a file."""
        if packs := self.packs():
            packs.forget(udigs, is_allowed)
        trees = self.trees if packs else [self.tree]
        return {udig for tree in trees for udig in tree.forget(udigs, is_allowed)}

    def forget_below(self, udigs: Sequence[str], tenure: int) -> set[str]:
        """Remove the copies that have a lower tenure. Return the blobs that had one."""
        packs = self.need_packs()
        packed = [u for u, size in zip(udigs, packs.sizes(udigs), strict=True) if size is not None]
        gone = set(packs.forget(packed, below=tenure) if packed else ())
        for tree in self.trees[:tenure]:
            gone |= tree.forget(tree.present(udigs))
        return gone
