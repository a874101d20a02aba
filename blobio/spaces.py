"""A space: the names under spaces/NAME/, held to a quota, and the blobs that go with them."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from blobio.errors import Conflict, Denied, NoSpace, TooLarge
from blobio.names import LONGEST_NAME, NAMES_PAGE, SPACES, Version, space_of
from blobio.root import Root
from blobio.store.intake import Intake
from blobio.tenure import PRIVATE
from blobio.text import one_line
from blobio.units import format_size
from blobio.unix.disk import names_in
from blobio.unix.parallel import batched

Check = Callable[[Version | None], None]  # raises unless this may be replaced

PAST_KEYS = "\u00ff"  # the gateway's keys are ASCII, so this sorts after any of them
_ROOM_FOR_LOCKS = 1 << 20  # past the quota: a full repository must be locked to be pruned
_MOST_REFUSALS = 100
_EVICTED_AHEAD = 0.01  # of the quota, so that small values share the syncs of their eviction


def describe_spaces(root: Root, quotas: Mapping[str, int] | None) -> dict[str, dict[str, Any]]:
    """Return the spaces that hold anything, and those that a running server gave `quotas` for."""
    catalog, names, after = root.local.catalog(), set(quotas or ()), ""
    while page := catalog.page(SPACES, after, 1):
        names.add(name := space_of(page[0].name))
        after, folder = page[0].name, f"{SPACES}{name}/"
        if after.startswith(folder):
            after = max(after, folder + PAST_KEYS)
    # A bucket keeps its root's names, and only the server can ask it.
    has_bucket = not catalog.page(SPACES, "", 1) and any(
        folder.startswith("cache-") for folder in names_in(root.local.data)
    )
    spaces = {}
    for name in sorted(names):
        keys, size = (None, None) if has_bucket else catalog.usage(name)
        spaces[name] = {
            "keys": keys,
            "bytes": size,
            "quota_bytes": (quotas or {}).get(name) or None,
            "declared": None if quotas is None else name in quotas,
        }
    return spaces


def format_spaces(spaces: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lines = [f"{'space':<24}{'keys':>14}{'bytes':>14}{'quota':>14}"]
    for name, row in spaces.items():
        quota = format_size(row["quota_bytes"]) if row["quota_bytes"] else "-"
        quota = "not declared" if row["declared"] is False else quota
        is_known = row["keys"] is not None
        keys, size = (f"{row['keys']:,}", format_size(row["bytes"])) if is_known else ("?", "?")
        lines.append(f"{one_line(name):<24}{keys:>14}{size:>14}{quota:>14}")
    return lines


class Space:
    """A key is a name less the space's prefix. `netflow` is who the records say took a blob."""

    def __init__(
        self,
        root: Root,
        name: str,
        netflow: str,
        quota: int = 0,
        evicts: bool = False,
        is_append_only: bool = False,
    ) -> None:
        self.name = name
        self.prefix = f"{SPACES}{name}/"
        self.quota = quota
        self.evicts = evicts
        self.is_append_only = is_append_only
        self._root = root
        self._netflow = netflow
        self._catalog = root.store.catalog()

    def usage(self) -> tuple[int, int]:
        """Return the number of keys, and the sum of their values' sizes."""
        return self._catalog.usage(self.name)

    def can_name(self, key: str) -> bool:
        return len(self.prefix) + len(key.encode()) <= LONGEST_NAME

    def find(self, keys: Sequence[str]) -> list[Version | None]:
        """Each that is found counts as used."""
        found: list[Version | None] = []
        for page in batched(keys, NAMES_PAGE):
            found += self._catalog.latest([self.prefix + key for key in page])
        if self.evicts and (names := [version.name for version in found if version]):
            self._catalog.touch(names)
        return found

    def page(self, start: str, after: str = "", limit: int = NAMES_PAGE) -> list[Version]:
        return self._catalog.page(self.prefix + start, after and self.prefix + after, limit)

    def listing(self, start: str) -> Iterator[Version]:
        return self._catalog.listing(self.prefix + start)

    def key_of(self, version: Version) -> str:
        return version.name[len(self.prefix) :]

    def check_room(self, size: int, growth: int, is_lock: bool = False) -> None:
        """Raise if a value of this size cannot come in, when it adds `growth` bytes."""
        if not (limit := self._limit(is_lock)):
            return
        if size > limit:
            raise TooLarge(f"File too large: the space {self.name} may hold {self.quota} bytes")
        if not self.evicts and self.usage()[1] + growth > limit:
            raise self._full()

    def check_change(self, is_lock: bool = False) -> None:
        if self.is_append_only and not is_lock:
            raise Denied(f"Permission denied: the space {self.name} is append-only")

    def store(
        self, key: str, intake: Intake, check: Check, is_lock: bool = False
    ) -> Version | None:
        """Give a key the intake's bytes, durably. Return what it had."""
        intake.tenure = PRIVATE
        intake.seal()
        store, name = self._root.store, self.prefix + key
        unwanted, refusals = [(intake.udig, intake.size)], 0
        pin = store.pin(os.urandom(16).hex())  # the same bytes may be leaving under another key
        try:
            pin.add([intake.udig])
            old = self._admit(key, intake, check, is_lock)
            store.commit_one(intake)
            while not (old and old.udig == intake.udig):
                try:
                    expected = old.udig if old else ""
                    self._catalog.set(name, intake.udig, expected, quota=self._limit(is_lock))
                except (Conflict, NoSpace) as error:  # another write came between
                    refusals += isinstance(error, NoSpace)
                    if refusals > _MOST_REFUSALS:  # or else it is the disk that is full
                        raise
                    store.observer.progress()
                    old = self._admit(key, intake, check, is_lock)
                else:
                    unwanted = [(old.udig, old.size)] if old else []
                    break
            return old
        finally:
            pin.release()
            self._root.collect(unwanted, self._netflow)

    def _admit(self, key: str, intake: Intake, check: Check, is_lock: bool) -> Version | None:
        (old,) = self.find([key])
        check(old)
        if not (old and old.udig == intake.udig):
            if old:
                self.check_change(is_lock)
            growth = intake.size - (old.size if old else 0)
            self.check_room(intake.size, growth, is_lock)
            if self.evicts and not self.evict(self._limit(is_lock) - growth, self.prefix + key):
                raise self._full()
        return old

    def evict(self, most: int, spared: str = "") -> bool:
        """Drop the least recently used keys, until `most` bytes are left. Return if they are."""
        while (excess := self.usage()[1] - most) > 0:
            names = []
            for version in self._catalog.least_used(self.name, NAMES_PAGE):
                if excess <= 0 and version.size - excess > self.quota * _EVICTED_AHEAD:
                    break
                if version.name != spared:
                    names.append(version.name)
                    excess -= version.size
            if not names:
                return False
            self._remove(names)
        return True

    def delete(self, key: str, check: Check, is_lock: bool = False) -> bool:
        """Return whether the key was there."""
        self.check_change(is_lock)
        while old := self._catalog.latest([self.prefix + key])[0]:
            check(old)
            try:
                self._catalog.forget(old.name, expected=old.udig)
            except Conflict:
                continue
            self._root.collect([(old.udig, old.size)], self._netflow)
            return True
        return False

    def empty(self, start: str = "") -> tuple[int, int]:
        """Drop the keys that begin so. Return their number and their size."""
        self.check_change()
        count = size = 0
        for versions in batched(self.listing(start), NAMES_PAGE):
            removed = self._remove([version.name for version in versions])
            count, size = count + len(removed), size + sum(version.size for version in removed)
        return count, size

    def _remove(self, names: list[str]) -> list[Version]:
        self._root.store.observer.progress()
        removed = self._catalog.remove(names)
        self._root.collect(list({(each.udig, each.size) for each in removed}), self._netflow)
        return removed

    def _limit(self, is_lock: bool) -> int:
        return self.quota and self.quota + _ROOM_FOR_LOCKS * is_lock

    def _full(self) -> NoSpace:
        return NoSpace(
            f"No space left on device: the space {self.name} is at its quota of {self.quota} bytes"
        )
