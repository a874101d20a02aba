"""Requests about names, as JSON: one form for the framed protocol and for HTTP.

A request is a verb and an object. `answer` carries one out, and RemoteCatalog makes them.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any

from blobio import udig as udigs
from blobio.errors import ProtocolError, TooLarge, UsageError
from blobio.names import NAMES_PAGE, Catalog, Version, check_name

_LARGEST = (1 << 63) - 2


class Fields:
    """A request's object, whose values are checked as they are asked for."""

    def __init__(self, body: bytes) -> None:
        try:
            self._values = json.loads(body or b"{}")
        except (ValueError, RecursionError):
            raise UsageError("the request's body is not JSON") from None
        if not isinstance(self._values, dict):
            raise UsageError("the request's body must be a JSON object")

    def __contains__(self, key: str) -> bool:
        return self._values.get(key) is not None

    def get(self, key: str, kind: type, default: object = None) -> Any:
        value = self._values[key] if key in self else default
        if type(value) is not kind or (kind is int and not 0 <= value <= _LARGEST):  # type: ignore[operator]
            raise UsageError(f"the request needs {key}, as {_KINDS[kind]}")
        return value

    def items(self, key: str, kind: type) -> list[Any]:
        values: list[Any] = self.get(key, list)
        if len(values) > NAMES_PAGE:
            raise TooLarge(f"one request may have {NAMES_PAGE} {key}")
        if any(type(value) is not kind for value in values):
            raise UsageError(f"each of the request's {key} must be {_KINDS[kind]}")
        return values

    def limit(self) -> int:
        return int(min(self.get("limit", int, NAMES_PAGE) or NAMES_PAGE, NAMES_PAGE))

    def expected(self) -> str | None:
        udig = self.get("if", str) if "if" in self else None
        return udig and udigs.check(udig)


_KINDS = {int: "a whole number", str: "text", list: "a list"}


def answer(catalog: Catalog, verb: str, body: bytes) -> bytes:
    fields = Fields(body)
    found: Sequence[Version | None]
    if verb == "name-get":
        found = catalog.latest([check_name(name) for name in fields.items("names", str)])
    elif verb == "name-list":
        found = catalog.page(
            fields.get("prefix", str, ""), fields.get("after", str, ""), fields.limit()
        )
    elif verb == "name-log":
        found = catalog.history(
            fields.get("name", str), fields.get("after", int, 0), fields.limit()
        )
    elif verb == "name-set":
        name, udig = fields.get("name", str), udigs.check(fields.get("udig", str))
        like = (
            (fields.get("number", int), fields.get("time_ns", int)) if "number" in fields else None
        )
        found = [catalog.set(name, udig, fields.expected(), like)]
    else:
        numbers = fields.items("numbers", int) if "numbers" in fields else None
        count = catalog.forget(fields.get("name", str), numbers, fields.expected())
        return json.dumps({"forgotten": count}).encode()
    versions = [version and version._asdict() for version in found]
    return json.dumps({"versions": versions}, ensure_ascii=False).encode()


class RemoteCatalog(Catalog):
    def __init__(self, call: Callable[[str, bytes], bytes]) -> None:
        self._call = call

    def _ask(self, verb: str, fields: dict[str, object]) -> Any:
        reply = self._call(verb, json.dumps(fields).encode())
        try:
            if verb == "name-forget":
                return int(json.loads(reply)["forgotten"])
            return [row and _version(row) for row in json.loads(reply)["versions"]]
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise ProtocolError(f"the answer to {verb} is not the expected JSON") from None

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        return list(self._ask("name-get", {"names": list(names)}))

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        return list(self._ask("name-log", {"name": name, "after": after, "limit": limit}))

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        return list(self._ask("name-list", {"prefix": prefix, "after": after, "limit": limit}))

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        fields: dict[str, object] = {"name": name, "udig": udig, "if": expected}
        fields |= {"number": like[0], "time_ns": like[1]} if like else {}
        version: Version = self._ask("name-set", fields)[0]
        return version

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        if numbers is None:
            return int(self._ask("name-forget", {"name": name, "if": expected}))
        pages = (numbers[at : at + NAMES_PAGE] for at in range(0, len(numbers), NAMES_PAGE))
        fields = {"name": name, "if": expected}
        return sum(self._ask("name-forget", fields | {"numbers": list(page)}) for page in pages)


def _version(row: dict[str, Any]) -> Version:
    name, udig = check_name(row["name"]), udigs.check(row["udig"])
    return Version(name, int(row["number"]), udig, int(row["size"]), int(row["time_ns"]))
