"""Names for blobs: what a name may be, and the interface that every catalog of them has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from blobio.errors import Conflict, NotFound, Unsupported, UsageError

LONGEST_NAME = 1000  # bytes of UTF-8
NAMES_PAGE = 500
# A name under spaces/SPACE/ has no history, and its blob is private and is never read as a node.
SPACES = "spaces/"


class Version(NamedTuple):
    """One value that a name has had. A name's versions are numbered from 1."""

    name: str
    number: int
    udig: str
    size: int
    time_ns: int


def check_name(name: str) -> str:
    if not name or not name.isprintable() or len(name.encode()) > LONGEST_NAME:
        raise UsageError(
            f"{name[:60]!r} is not a name: use 1 to {LONGEST_NAME} bytes of printable text"
        )
    return name


def space_of(name: str) -> str:
    return name[len(SPACES) :].partition("/")[0] if name.startswith(SPACES) else ""


def is_evictable(name: str) -> bool:
    """What lies under spaces/SPACE/kept/ counts towards the quota, but is never the least used."""
    return name.split("/", 3)[2:3] != ["kept"]


def no_such_name(name: str) -> NotFound:
    return NotFound(f"there is no name {name!r}; `blobio names` lists them")


def check_expected(name: str, current: Version | None, expected: str | None) -> None:
    if expected is not None and expected != (current.udig if current else ""):
        found = f"is {current.udig}" if current else "does not exist"
        raise Conflict(f"{name!r} {found}, which is not what was expected, so it was left alone")


class Catalog:
    """A change is durable when it returns. `expected` is a udig, or empty for "no such name"."""

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        """Look up at most NAMES_PAGE names."""
        raise NotImplementedError

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        """Return the next versions past a number, oldest first."""
        raise NotImplementedError

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        """Return the latest version of each of the next names, in the order of their bytes."""
        raise NotImplementedError

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        """Add a version, or raise NotFound if a blob that it would reach is missing.

        `like` is the number and the time that it had elsewhere. A `quota` bounds its space's bytes.
        """
        raise NotImplementedError

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        """Drop these versions, or all. Return how many there were."""
        raise NotImplementedError

    def remove(self, names: Sequence[str]) -> list[Version]:
        """Drop those of these names that exist, together. Return what each was."""
        raise _no_spaces()

    def usage(self, space: str) -> tuple[int, int]:
        """Return the number of a space's names, and the sum of their blobs' sizes."""
        raise _no_spaces()

    def touch(self, names: Sequence[str]) -> None:
        """Note a use of names in spaces. That is not synced, and may be skipped."""
        raise _no_spaces()

    def least_used(self, space: str, limit: int) -> list[Version]:
        raise _no_spaces()

    def listing(self, prefix: str = "") -> Iterator[Version]:
        after = ""
        while page := self.page(prefix, after, NAMES_PAGE):
            yield from page
            after = page[-1].name

    def versions(self, name: str) -> Iterator[Version]:
        after = 0
        while page := self.history(name, after, NAMES_PAGE):
            yield from page
            after = page[-1].number


def _no_spaces() -> Unsupported:
    return Unsupported("Function not implemented: this server's catalog cannot hold spaces")
