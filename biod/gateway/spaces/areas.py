"""An area is the part of a space that one face uses: the keys under cas/, say.

Nothing under kept/ is ever evicted.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from urllib.parse import quote, unquote_to_bytes

from biod.gateway import conditions, guard, transfer
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError
from biod.gateway.objects import Objects
from biod.gateway.values import Check, Replaced, Value, Values
from blobio.blob import Blob
from blobio.errors import Corrupt, NoSpace, NotFound
from blobio.names import Version
from blobio.root import Root
from blobio.spaces import PAST_KEYS, Space
from blobio.store.packs.compaction import compact_now
from blobio.udig import DEFAULT_ALGORITHM

_TIGHT = 256 << 20


class Area(Values):
    """If it `is_addressed`, each key is the SHA-256 of its value, in hex."""

    def __init__(
        self,
        exchange: Exchange,
        space: Space,
        start: str,
        is_addressed: bool = False,
        is_lock: bool = False,
    ) -> None:
        super().__init__(exchange)
        self.space = space
        self.start = start
        self._is_addressed = is_addressed
        self._is_lock = is_lock

    def begin(self, verb: str) -> None:
        exchange = self.exchange
        exchange.request = None
        if verb in ("get", "put"):  # a take is recorded when the blob goes, if it does
            exchange.begin(verb, DEFAULT_ALGORITHM)
        {"get": guard.to_read, "list": guard.to_list}.get(verb, guard.to_write)(exchange)
        exchange.verbs.permit(verb)

    def find(self, key: bytes) -> Value | None:
        tried = value = None
        while not value and (version := self.space.find([self._key(key)])[0]) not in (None, tried):
            tried, value = version, self._value(version)  # with no blob, it may have been replaced
        if (request := self.exchange.request) and (value or self._is_addressed):
            request.udig = value.tag if value else f"sha256:{key.decode()}"
        return value

    def put(self, key: bytes, check: Check | None) -> bool:
        exchange, request, space = self.exchange, self.exchange.request, self.space
        assert request is not None
        name = DEFAULT_ALGORITHM
        if self._is_addressed:
            request.udig = name = f"sha256:{key.decode()}"
        _compact_if_tight(exchange.verbs.context.root)
        (old,) = space.find([self._key(key)])

        def check_size(size: int) -> None:
            if not old or size != old.size:  # else it may be the same bytes again
                space.check_room(size, size - (old.size if old else 0), self._is_lock)

        with exchange.verbs.receive(request, name, max(exchange.head.size, 0)) as intake:
            transfer.receive(exchange, intake, check_size)
            exchange.outlast_client()
            old = space.store(self._key(key), intake, self._on_versions(check), self._is_lock)
            request.udig = intake.udig
        return old is None

    def delete(self, key: bytes, check: Check | None) -> bool:
        self.exchange.outlast_client()
        return self.space.delete(self._key(key), self._on_versions(check), self._is_lock)

    def _on_versions(self, check: Check | None) -> Callable[[Version | None], None]:
        return lambda version: check(self._value(version)) if check else None

    def empty(self) -> None:
        self.begin("take")
        conditions.check(self.exchange.head, "")  # it exists, and has no tag that could match
        self.exchange.outlast_client()
        self.space.empty(self.start)

    def children(self, folder: bytes) -> Iterator[tuple[bytes, Value | None]]:
        start, after = self._key(folder), ""
        while page := self.space.page(start, after):
            self.exchange.verbs.context.progress()
            inside = ""
            for version in page:
                after = self.space.key_of(version)
                child, slash, _ = after[len(start) :].partition("/")
                if child and child + slash != inside:
                    key = folder + unquote_to_bytes(child + slash)
                    yield key, None if slash else self._unchecked_value(version)
                inside = child + slash
            if slash:  # the rest of that folder is of no interest
                after = max(after, start + inside + PAST_KEYS)

    def has_children(self, folder: bytes) -> bool:
        return bool(self.space.page(self._key(folder), limit=1))

    def _key(self, key: bytes) -> str:
        """A name is text, and a key may be any bytes."""
        if not self.space.can_name(whole := self.start + quote(key)):
            raise HttpError(414, "this key is too long for a space")
        return whole

    def _value(self, version: Version | None) -> Value | None:
        """A value whose blob was found damaged is absent, so that its client sends it again."""
        if version is None or self.exchange.verbs.context.store.sizes([version.udig]) == [None]:
            return None
        return self._unchecked_value(version)

    def _unchecked_value(self, version: Version) -> Value:
        modified = version.time_ns // 10**9
        return Value(version.udig, version.size, modified, lambda: self._open(version.udig))

    def _open(self, udig: str) -> Blob:
        store, asked = self.exchange.verbs.context.store, self.exchange.head.headers
        try:
            return store.open_part(udig) if b"range" in asked else store.open(udig)
        except NotFound:
            raise Replaced from None


def _compact_if_tight(root: Root) -> None:
    """Writers can make waste faster than the arborist looks for it, and so fill a small disk."""
    if root.space.usable() < _TIGHT and (packs := root.local.packs()):
        with contextlib.suppress(OSError, NoSpace):  # the put will say if there is no room
            compact_now(packs, share=0.5)


class SpaceObjects(Objects):
    def __init__(self, exchange: Exchange, space: Space, start: str, path: str = "") -> None:
        super().__init__(exchange)
        self.area = Area(exchange, space, start, is_addressed=True)
        self._path = path
        self._store = exchange.verbs.context.store

    def path_of(self, udig: str) -> str:
        return self._path + udig.partition(":")[2]

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        found = self.area.space.find([self.area.start + each.partition(":")[2] for each in udigs])
        sizes = iter(self._store.sizes([version.udig for version in found if version]))
        return [version and next(sizes) for version in found]

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self.sizes(udigs)

    def open(self, udig: str) -> Blob:
        return self._store.open(udig)

    def keep(self, udigs: list[str], verify: bool) -> list[str]:
        """Their names already keep them."""
        return [udig for udig in udigs if not verify or self._is_intact(udig)]

    def _is_intact(self, udig: str) -> bool:
        self.exchange.verbs.context.progress()
        try:
            self._store.eat(udig)
        except (Corrupt, NotFound):
            return False
        return True

    def check_room(self, size: int, promised: int) -> None:
        self.area.space.check_room(size, promised + size)
        super().check_room(size, 0 if self.area.space.evicts else promised)
