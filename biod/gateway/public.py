"""The store and the names as the gateway's top level has them: with nothing that is a space's."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile

from blobio.blob import Blob
from blobio.errors import Denied, Failure, not_found
from blobio.names import SPACES, Catalog, Version
from blobio.root import Root
from blobio.store.base import Pin, Store
from blobio.store.files import FileBlob
from blobio.store.intake import Intake
from blobio.tenure import PRIVATE, WORDS

_PAST_SPACES = SPACES[:-1] + chr(ord("/") + 1)  # sorts just after every name of a space


class PublicStore(Store):
    """A private blob is missing here, whether or not its space is still declared."""

    def __init__(self, root: Root) -> None:
        self._local, self._store = root.local, root.store
        self._private = f"{root.local.data}/{WORDS[PRIVATE]}/"

    def _are_hidden(self, udigs: Sequence[str]) -> list[bool]:
        if self._store.cache_name:
            from blobio.tiers.store import TieredStore

            assert isinstance(self._store, TieredStore)
            return self._store.are_hidden(udigs)
        if not (packs := self._local.packs()):  # so it has never had a space
            return [False] * len(udigs)
        if all(packs.tenures(udigs)):  # all are packed, and above private
            return [False] * len(udigs)
        # One that is missing now might be private a moment later.
        return [tenure in (PRIVATE, None) for tenure in self._local.tenures(udigs)]

    def shown(self, udig: str) -> str:
        if self._are_hidden([udig])[0]:
            raise not_found(udig)
        return udig

    def _masked(self, udigs: Sequence[str], numbers: Sequence[int | None]) -> list[int | None]:
        found = [udig for udig, number in zip(udigs, numbers, strict=True) if number is not None]
        hidden = iter(self._are_hidden(found))
        return [None if number is None or next(hidden) else number for number in numbers]

    def open(self, udig: str) -> Blob:
        if self._store is not self._local:
            return self._store.open(self.shown(udig))
        blob = self._local.open(udig)
        if isinstance(blob, FileBlob) and not blob.path.startswith(self._private):
            return blob  # the usual case costs nothing more
        try:
            self.shown(udig)
        except BaseException:
            blob.close()
            raise
        return blob

    def open_part(self, udig: str) -> Blob:
        return self._store.open_part(self.shown(udig))

    def eat(self, udig: str) -> None:
        self._store.eat(self.shown(udig))

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._masked(udigs, self._store.sizes(udigs))

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self._masked(udigs, self._store.known_sizes(udigs))

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        return [tenure or None for tenure in self._store.tenures(udigs)]

    def receive(self, name: str) -> Intake:
        return self._store.receive(name)

    def commit(self, intakes: Sequence[Intake]) -> None:
        self._store.commit(intakes)

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        return self._store.keep(udigs)  # to which a private blob is missing already

    def pin(self, name: str) -> Pin:
        return self._store.pin(name)

    def catalog(self) -> Catalog:
        return _PublicCatalog(self._store.catalog())

    def list(self, after: str, limit: int) -> Sequence[tuple[str, int]]:
        shown: list[tuple[str, int]] = []
        while len(shown) < limit and (page := self._store.list(after, max(limit, 100))):
            self._store.observer.progress()
            pairs = zip(page, self._are_hidden([udig for udig, _ in page]), strict=True)
            shown += [entry for entry, is_hidden in pairs if not is_hidden]
            after = page[-1][0]
        return shown[:limit]


class _PublicCatalog(Catalog):
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        return self._catalog.latest([_public(name) for name in names])

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        return self._catalog.history(_public(name), after, limit)

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        page = self._catalog.page(prefix, after, limit)
        shown = list(takewhile(lambda version: not version.name.startswith(SPACES), page))
        if len(shown) < len(page):  # leap over the spaces
            if _PAST_SPACES.startswith(prefix):
                shown += filter(None, self._catalog.latest([_PAST_SPACES]))
            shown += self._catalog.page(prefix, _PAST_SPACES, limit)
        return shown[:limit]

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        return self._catalog.set(_public(name), udig, expected, like)

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        return self._catalog.forget(_public(name), numbers, expected)


def _public(name: str) -> str:
    if name.startswith(SPACES):
        raise Denied(f"Permission denied: a name under {SPACES} is reached only through its space")
    return name
