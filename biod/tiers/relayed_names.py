"""Calls of the uploader's catalog from a worker. Arguments and results travel as JSON."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any

from blobio.errors import Unsupported
from blobio.names import Catalog, Version


def answer(catalog: Catalog, method: str, body: bytes) -> bytes:
    if method.startswith("_") or method not in vars(RelayedCatalog):
        raise Unsupported(f"Function not implemented: {method[:40]}")
    return json.dumps(getattr(catalog, method)(*json.loads(body)), ensure_ascii=False).encode()


class RelayedCatalog(Catalog):
    def __init__(self, call: Callable[[str, bytes], bytes]) -> None:
        self._send = call

    def _call(self, method: str, *arguments: object) -> Any:
        return json.loads(self._send(method, json.dumps(arguments).encode()))

    def _versions(self, method: str, *arguments: object) -> list[Any]:
        return [row and Version(*row) for row in self._call(method, *arguments)]

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        return self._versions("latest", names)

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        return self._versions("history", name, after, limit)

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        return self._versions("page", prefix, after, limit)

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        return Version(*self._call("set", name, udig, expected, like, quota))

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        return int(self._call("forget", name, numbers, expected))

    def remove(self, names: Sequence[str]) -> list[Version]:
        return self._versions("remove", names)

    def usage(self, space: str) -> tuple[int, int]:
        names, size = self._call("usage", space)
        return names, size

    def touch(self, names: Sequence[str]) -> None:
        self._call("touch", names)

    def least_used(self, space: str, limit: int) -> list[Version]:
        return self._versions("least_used", space, limit)
