"""The names of several services that stand in for each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from blobio.names import NAMES_PAGE, Catalog, Version
from blobio.transport.base import Transport

Result = TypeVar("Result")


class _Services(Protocol):
    @property
    def services(self) -> Sequence[object]: ...
    def call(self, run: Callable[[Transport], Result]) -> Result: ...
    def call_once(self, run: Callable[[Transport], Result]) -> Result: ...


class FailoverCatalog(Catalog):
    def __init__(self, services: _Services) -> None:
        self._services = services

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        return self._services.call(lambda each: each.catalog().latest(names))

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        return self._services.call(lambda each: each.catalog().history(name, after, limit))

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        return self._services.call(lambda each: each.catalog().page(prefix, after, limit))

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        """If a service fails, the next looks whether the version was added before it adds it."""
        before: int | None = None

        def add(transport: Transport) -> Version:
            nonlocal before
            catalog = transport.catalog()
            if before is not None:
                for version in catalog.history(name, before, NAMES_PAGE):
                    if version.udig == udig:
                        return version
            elif len(self._services.services) > 1:
                (latest,) = catalog.latest([name])
                before = latest.number if latest else 0
            return catalog.set(name, udig, expected, like, quota)

        return self._services.call(add)

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        return self._services.call_once(lambda each: each.catalog().forget(name, numbers, expected))
