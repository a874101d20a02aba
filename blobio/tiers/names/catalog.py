"""The catalog in a bucket. Each name is an object, which a conditional write changes."""

from __future__ import annotations

import itertools
import random
import time
from collections.abc import Callable, Iterator, Sequence

from blobio import nodes
from blobio.blob import SMALL
from blobio.errors import Conflict, NotFound, TooLarge, Unavailable, UsageError
from blobio.names import Catalog, Version, check_expected, check_name, space_of
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.tiers.bucket import Bucket
from blobio.tiers.names.history import FOLDER, Line, format_history, parse_history
from blobio.tiers.names.pins import BucketPin
from blobio.tiers.names.spaces import SpaceIndex
from blobio.tiers.names.walk import OLD, Walk, scratch_database
from blobio.tiers.s3.conditional import Registers, Value
from blobio.tiers.store import WriteBackStore

MOST_VERSIONS = 100_000
_LONGEST_KEY = 1024
_MOST_TRIES = 50
_PIN_PAGE = 5000


class BucketCatalog(Catalog):
    def __init__(self, store: WriteBackStore, bucket: Bucket, registers: Registers) -> None:
        self._store = store
        self._bucket = bucket
        self._registers = registers
        self._spaces = SpaceIndex(bucket.s3, self._read_many)

    def _fits(self, name: str) -> bool:
        return len(f"{self._bucket.s3.prefix}{FOLDER}{name}".encode()) <= _LONGEST_KEY

    def _read(self, name: str) -> tuple[Value, list[Line]]:
        value = self._registers.read(FOLDER + name) if self._fits(check_name(name)) else Value()
        return value, parse_history(name, value.data)

    def _read_many(self, names: Sequence[str]) -> Iterator[tuple[str, Version | None]]:
        def newest(name: str) -> tuple[str, Version | None]:
            value, lines = self._read(name)
            return value.tag, _newest(lines)

        return self._bucket.readers.map(newest, names)

    def latest(self, names: Sequence[str]) -> list[Version | None]:
        return [version for _, version in self._read_many(names)]

    def history(self, name: str, after: int, limit: int) -> list[Version]:
        return [each for each, _ in self._read(name)[1] if each.number > after][:limit]

    def page(self, prefix: str, after: str, limit: int) -> list[Version]:
        if not self._fits(prefix and check_name(prefix)):
            return []
        entries = self._bucket.s3.entries(FOLDER, after and check_name(after), start=prefix)
        names = (entry.key for entry in entries if entry.size)
        found: list[Version] = []
        while wanted := list(itertools.islice(names, limit - len(found))):
            found += filter(None, self.latest(wanted))
        return found

    def set(
        self,
        name: str,
        udig: str,
        expected: str | None = None,
        like: tuple[int, int] | None = None,
        quota: int = 0,
    ) -> Version:
        if not self._fits(check_name(name)):
            raise UsageError(
                f"{name[:60]!r} is too long: an S3 key has at most {_LONGEST_KEY} bytes"
            )
        self._registers.check()
        if space_of(name):
            self._store.clean.source.note_spaces()
        draft = self._draft(name, udig, like)
        pin = BucketPin(self._bucket.s3, self._registers)
        try:
            with self._spaces.room_for(draft.version, quota):
                version = self._append(draft, expected, pin)
        except (Conflict, NotFound, TooLarge):  # after any other failure, the write may yet arrive
            pin.abandon()
            raise
        pin.end()
        return version

    def _draft(self, name: str, udig: str, like: tuple[int, int] | None) -> Line:
        (size,) = self._store.sizes_here([udig])
        if size is None and (size := self._store.sizes([udig])[0]) is None:
            raise _dangling(name, udig)
        is_node = not space_of(name) and size <= SMALL and nodes.is_node(self._store.open, udig)
        number, when = like or (1, time.time_ns())
        return Line(Version(name, number, udig, size, when), is_node)

    def _append(self, draft: Line, expected: str | None, pin: BucketPin) -> Version:
        name = draft.version.name
        written, base, is_secured = draft, None, False
        for _ in _tries(name):
            value, lines = self._read(name)
            if is_secured and written in lines:  # the answer to our write was lost
                break
            check_expected(name, newest := _newest(lines), expected)
            if len(lines) >= MOST_VERSIONS:
                raise TooLarge(f"{name!r} has {MOST_VERSIONS:,} versions; forget some")
            if not is_secured or (base is not None and base not in lines):
                base = lines[-1] if lines and draft.is_node else None
                self._secure(draft, base, pin)
                is_secured = True
            number = max(draft.version.number, newest.number + 1 if newest else 1)
            written = Line(draft.version._replace(number=number), draft.is_node)
            history = format_history([written] if space_of(name) else [*lines, written])
            pin.check_fresh()
            if swapped := self._registers.swap(FOLDER + name, value, history):
                value = swapped
                break
        self._spaces.note(name, value.tag, written.version)
        return written.version

    def _secure(self, draft: Line, base: Line | None, pin: BucketPin) -> None:
        """See that all which a version reaches is in the bucket, and pinned.

        What an earlier version reaches is safe without that, for as long as the name has it.
        """
        name, udig = draft.version.name, draft.version.udig
        tenures = range(PRIVATE if space_of(name) else COLLECTABLE, OWNED + 1)
        with scratch_database(Walk.SCHEMA) as sql:
            walk = Walk(sql, self._bucket, self._store.find)
            walk.add([(udig, draft.is_node)])
            walk.add([(base.version.udig, base.is_node)] if base else [], OLD)
            try:
                walk.run()
            except NotFound as error:
                raise _dangling(name, str(error).partition(": ")[0]) from None
            for page in walk.pages(_PIN_PAGE):
                if failure := next(filter(None, self._store.upload(page)), None):
                    raise failure
            own_key = [FOLDER + name]  # a prune may be about to remove a forgotten name's object
            for page in walk.pages(_PIN_PAGE):
                pin.add(page + own_key)
                found = self._bucket.locate(page, tenures)
                if missing := next((each for each in page if each not in found), None):
                    raise _dangling(name, missing)

    def forget(
        self, name: str, numbers: Sequence[int] | None = None, expected: str | None = None
    ) -> int:
        wanted = None if numbers is None else frozenset(numbers)
        return len(self._drop(name, lambda each: wanted is None or each.number in wanted, expected))

    def _drop(
        self, name: str, is_dropped: Callable[[Version], bool], expected: str | None = None
    ) -> list[Version]:
        gone: list[Version] = []
        for _ in _tries(name):
            value, lines = self._read(name)
            if gone and frozenset(gone).isdisjoint(each for each, _ in lines):
                break
            check_expected(name, _newest(lines), expected)
            gone = [each for each, _ in lines if is_dropped(each)]
            lines = [line for line in lines if not is_dropped(line.version)]
            if not gone or self._registers.swap(FOLDER + name, value, format_history(lines)):
                break
        self._spaces.note(name, "", _newest(lines))
        return gone

    def remove(self, names: Sequence[str]) -> list[Version]:
        dropped = self._bucket.readers.map(
            lambda name: self._drop(name, lambda _: True), dict.fromkeys(names)
        )
        return [versions[-1] for versions in dropped if versions]

    def usage(self, space: str) -> tuple[int, int]:
        return self._spaces.usage(space)

    def touch(self, names: Sequence[str]) -> None:
        self._spaces.touch(names)

    def least_used(self, space: str, limit: int) -> list[Version]:
        return self._spaces.least_used(space, limit)


def _newest(lines: Sequence[Line]) -> Version | None:
    return lines[-1].version if lines else None


def _dangling(name: str, udig: str) -> NotFound:
    return NotFound(f"{name!r} was not set: it would reach {udig}, which is not stored")


def _tries(name: str) -> Iterator[None]:
    for count in range(_MOST_TRIES):
        time.sleep(random.uniform(0, 0.01 * count))
        yield
    raise Unavailable(f"{name!r} is being changed too often by others; try again")
