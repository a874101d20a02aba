"""The store on a root's own disk: it puts each blob in its place, and has the root's names."""

from __future__ import annotations

import fcntl

from blobio.blob import SMALL
from blobio.errors import EBUSY, EPERM, BlobioError, Failure, refusal
from blobio.store.base import Claim
from blobio.store.intake import Intake
from blobio.store.places import Places
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.udig import is_empty
from blobio.unix.disk import locked

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Sequence

    from blobio.store.base import Blobs, Pin
    from blobio.store.names.catalog import LocalCatalog

_PACKS = -1  # as a place, beside the tenures that stand for their trees
_GROUP_BYTES = 8 << 20
_LOADED_FOR_PACKS = ("blobio.store.names.catalog", "blobio.store.packs.store", "zstandard")


class LocalStore(Places):
    packs_owned = False  # --pack
    _catalog: LocalCatalog | None = None

    def close(self) -> None:
        if self._catalog:
            self._catalog.close()
        super().close()

    def preload(self) -> None:
        """If packs are in use, load their code, so that a forked worker need not."""
        if self.packs_owned or self.packs():
            for module in _LOADED_FOR_PACKS:
                __import__(module)

    def receive(self, name: str) -> Intake:
        return Intake(self.tree.scratch, name)

    def commit(self, intakes: Sequence[Intake]) -> None:
        if not (self.packs_owned or self.packs() or any(i.tenure < OWNED for i in intakes)):
            self.tree.commit(intakes)
            return
        sealed = []
        for intake in intakes:
            try:
                intake.seal()
                if intake.size:
                    sealed.append(intake)
            except BlobioError as error:
                intake.failure = error
        try:
            groups = self._sort(sealed)
        except (BlobioError, OSError) as error:
            _fail(sealed, error)
            return
        for place, group in groups.items():
            try:
                self._commit_to(place, group)
            except (BlobioError, OSError) as error:
                _fail(group, error)

    def _sort(self, intakes: Sequence[Intake]) -> dict[int, list[Intake]]:
        """Find each blob's place. A copy with tenure enough is relied on or healed where it is."""
        groups: dict[int, list[Intake]] = {}
        in_tree = frozenset(self.tree.present([intake.udig for intake in intakes], lasting=True))
        for intake in intakes:
            udig, place = intake.udig, intake.tenure
            if udig in in_tree:
                place = OWNED
            elif intake.size > SMALL:
                if place == PRIVATE and self.trees[COLLECTABLE].present([udig]):
                    place = COLLECTABLE
            elif place < OWNED or self.packs_owned or self.need_packs().tenures([udig]) == [OWNED]:
                place = _PACKS
            groups.setdefault(place, []).append(intake)
        return groups

    def _commit_to(self, place: int, intakes: Sequence[Intake]) -> None:
        if place != OWNED:  # the first format has only the tree of owned blobs
            self.need_packs()
        if place == _PACKS:
            blobs = [(intake.udig, intake.held(), intake.tenure) for intake in intakes]
            new = self.need_packs().add(blobs)
            for intake in intakes:
                intake.is_new = intake.udig in new
            return
        self.trees[place].commit(intakes)
        new_files = {
            intake.udig: intake for intake in intakes if intake.is_new and not intake.failure
        }
        try:
            if new_files and place > PRIVATE and self.packs():
                with locked(self.data, fcntl.LOCK_SH | fcntl.LOCK_NB):  # a backup may hold it
                    self.forget_below(list(new_files), place)
        except OSError:  # a prune will have those copies
            pass

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        if not (packs := self.packs()):
            return self.tree.keep(udigs)
        packed = [
            u for u, tenure in zip(udigs, packs.tenures(udigs), strict=True) if tenure == OWNED
        ]
        failures = dict(zip(packed, packs.keep(packed), strict=True)) if packed else {}
        rest = [udig for udig in udigs if failures.get(udig, True)]
        failures.update(zip(rest, self.tree.keep(rest), strict=True))
        rest = [udig for udig in rest if failures[udig]]
        # A private blob counts as missing: to know its udig is no proof of having its bytes.
        failures.update(
            self._put_again([u for u, t in zip(rest, self.tenures(rest), strict=True) if t])
        )
        return [failures[udig] for udig in udigs]

    def _put_again(self, udigs: Sequence[str]) -> dict[str, Failure | None]:
        outcomes: dict[str, Failure | None] = {}
        group: list[Intake] = []
        try:
            for count, udig in enumerate(udigs, 1):
                try:
                    with self.open(udig) as blob:
                        group.append(intake := self.receive(udig))
                        for chunk in blob.chunks():
                            intake.write(chunk)
                except (BlobioError, OSError) as error:
                    outcomes[udig] = error
                if (
                    count == len(udigs)
                    or len(group) == 128
                    or sum(i.size for i in group) >= _GROUP_BYTES
                ):
                    self.commit(group)
                    while group:
                        with group.pop() as intake:
                            outcomes.setdefault(intake.udig, intake.failure)
        finally:
            for intake in group:
                intake.close()
        return outcomes

    def claim(self, udig: str) -> Claim:
        if is_empty(udig):
            raise refusal(EPERM, f"{udig}: the empty blob always exists, and cannot be taken")
        return _LocalClaim(self, udig)

    def named_among(self, udigs: Collection[str]) -> Collection[str]:
        return self.catalog().reached_among(udigs) if self.packs() else ()

    def catalog(self) -> LocalCatalog:
        if self._catalog is None:
            from blobio.store.names.catalog import LocalCatalog

            self._catalog = LocalCatalog(self)
        return self._catalog

    def pin(self, name: str) -> Pin:
        from blobio.store.names.pins import LocalPin

        if not self.catalog().exists():  # from now on, a prune takes its absence for a loss
            with self.catalog().changing():
                pass
        return LocalPin(self, name)

    def prune(self, delete: bool, grace: float, record: Callable[[Blobs], None]) -> tuple[int, int]:
        from blobio.store.names.collector import Collector

        return Collector(self, self.catalog(), record).prune(delete, grace)

    def collect(self, blobs: Blobs, grace: float, record: Callable[[Blobs], None]) -> None:
        from blobio.store.names.collector import Collector

        if blobs:
            Collector(self, self.catalog(), record).collect(blobs, grace)


def _fail(intakes: Sequence[Intake], error: Failure) -> None:
    for intake in intakes:
        intake.failure = error


class _LocalClaim(Claim):
    def __init__(self, store: LocalStore, udig: str) -> None:
        self._store = store
        self._refuse_if_named(udig)
        self.blob = store.open(udig)
        try:
            self._mark = store.tree.marks.place(udig)
        except BaseException:
            self.blob.close()
            raise

    def forget(self) -> None:
        store, udig = self._store, self.blob.udig
        with store.lock_removals(fcntl.LOCK_SH):
            self._refuse_if_named(udig)
            if store.packs():
                store.catalog().secure()
            if not store.forget([udig], self._mark.stands):
                for tree in store.trees:
                    tree.secure_absence(udig)
        if not self._mark.stands() and store.sizes([udig]) != [None]:
            raise refusal(EBUSY, f"{udig}: put again during the take, so the server keeps it")

    def _refuse_if_named(self, udig: str) -> None:
        if self._store.named_among([udig]):
            raise refusal(EBUSY, f"{udig}: a name reaches it; `blobio forget` that name first")

    def close(self) -> None:
        self.blob.close()
        self._mark.close()
