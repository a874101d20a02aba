"""Where each packed blob is, as of some position in the packs: an LMDB database."""

from __future__ import annotations

import errno
import os
from struct import Struct

import lmdb

from blobio.store.packs.entries import HEADER_SIZE, TOMBSTONE
from blobio.unix.disk import Descriptor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from blobio.store.packs.entries import Entry, Place
    from blobio.unix.disk import Disk

_PLACE = Struct("<IIBII")
_PAIR = Struct(">II")
_POSITION = b"\0position"
_USAGE = b"\0usage"  # then a pack, and 0 for its blobs or the pack that its tombstones are about
_FIRST_KEY = b"\1"
_LARGEST = 1 << 38  # address space only: room for over two billion blobs
_MOST_READERS = 1000  # inside a lookup at one instant
_LOCK_SIZE = 64 << 10


def _failure(error: Exception) -> OSError:
    """LMDB reports a short write as EIO, and a full disk is the usual cause of one."""
    if isinstance(error, lmdb.DiskError) or os.strerror(errno.EIO) in str(error):
        return OSError(errno.ENOSPC, "No space left on device, or it failed, for the packs' index")
    return OSError(errno.EIO, f"the packs' index failed ({error}); run `blobio fsck --reindex`")


class Index:
    def __init__(self, path: str, is_writable: bool = True, sync: bool = True) -> None:
        try:
            self._database = lmdb.open(
                path,
                map_size=_LARGEST,
                subdir=False,
                readonly=not is_writable,
                lock=is_writable,
                sync=sync,
                readahead=False,
                max_readers=_MOST_READERS,
            )
        except lmdb.Error as error:
            raise _failure(error) from None

    @staticmethod
    def prepare(path: str, disk: Disk) -> None:
        """LMDB would make sparse files, of this user's, and crash on them when the disk is full."""
        os.close(disk.create(path))
        with Descriptor(disk.create(f"{path}-lock")) as lock:
            os.posix_fallocate(lock.fd, 0, _LOCK_SIZE)

    def close(self) -> None:
        self._database.close()

    def get(self, key: bytes) -> Place | None:
        try:
            with self._database.begin() as view:
                value = view.get(key)
        except lmdb.Error as error:
            raise _failure(error) from None
        return _PLACE.unpack(value) if value else None

    def get_many(self, keys: Iterable[bytes]) -> list[Place | None]:
        try:
            with self._database.begin() as view:
                return [_PLACE.unpack(value) if value else None for value in map(view.get, keys)]
        except lmdb.Error as error:
            raise _failure(error) from None

    def count(self) -> int:
        """Return about how many blobs there are."""
        return self._database.stat()["entries"]

    def page(self, start: bytes, limit: int) -> list[tuple[bytes, Place]]:
        """Return the first blobs whose keys are not below `start`."""
        items = self._items(max(start, _FIRST_KEY), limit)
        return [(key, _PLACE.unpack(value)) for key, value in items]

    def position(self) -> tuple[int, int]:
        """Return the pack and the offset up to which all entries are known."""
        found = dict(self._items(_POSITION, 1)).get(_POSITION)
        return _PAIR.unpack(found) if found else (0, 0)

    def live_bytes(self, packs: Iterable[int]) -> dict[int, int]:
        """Return how much of each of these packs, which are all that exist, is still needed."""
        live = dict.fromkeys(packs, 0)
        for key, value in self._items(_USAGE, 1 << 62, _FIRST_KEY):
            pack, subject = _PAIR.unpack(key[len(_USAGE) :])
            if pack in live and (not subject or subject in live):
                live[pack] += int(value)
        return live

    def _items(self, start: bytes, limit: int, stop: bytes = b"\xff") -> list[tuple[bytes, bytes]]:
        items: list[tuple[bytes, bytes]] = []
        try:
            with self._database.begin() as view:
                cursor = view.cursor()
                for item in cursor if cursor.set_range(start) else ():
                    if len(items) == limit or item[0] >= stop:
                        break
                    items.append(item)
        except lmdb.Error as error:
            raise _failure(error) from None
        return items

    def advance(self, pack: int, end: int, entries_from: Callable[[int], Iterable[Entry]]) -> None:
        """Learn a pack's entries up to `end`, unless another process has."""
        try:
            self._database.reader_check()  # a killed reader would keep old pages in use for ever
            with self._database.begin(write=True) as change:
                known = _PAIR.unpack(change.get(_POSITION) or bytes(_PAIR.size))
                if known < (pack, end):
                    _apply(change, pack, entries_from(known[1] if known[0] == pack else 0))
                    change.put(_POSITION, _PAIR.pack(pack, end))
        except lmdb.Error as error:
            raise _failure(error) from None

    def drop_usage(self, pack: int) -> None:
        """Forget the figures of a pack that is gone, and those of the tombstones about it."""
        keys = [key for key, _ in self._items(_USAGE, 1 << 62, _FIRST_KEY)]
        try:
            with self._database.begin(write=True) as change:
                for key in keys:
                    if pack in _PAIR.unpack(key[len(_USAGE) :]):
                        change.delete(key)
        except lmdb.Error as error:
            raise _failure(error) from None


def _apply(change: lmdb.Transaction[bytes], pack: int, entries: Iterable[Entry]) -> None:
    usage: dict[tuple[int, int], int] = {(pack, 0): 0}
    for offset, key, flags, length, size, _, _, cancelled in entries:
        head = HEADER_SIZE + len(key)
        if not flags & TOMBSTONE:
            old = change.replace(key, _PLACE.pack(pack, offset, flags, length, size))
            usage[pack, 0] += head + length
        else:
            old = change.get(key)
            if old and _PLACE.unpack(old)[:2] == cancelled:
                change.delete(key)
            else:
                old = None
            if (subject := cancelled[0]) != pack:
                usage[pack, subject] = usage.get((pack, subject), 0) + head
        if old:
            home, _, _, length, _ = _PLACE.unpack(old)
            usage[home, 0] = usage.get((home, 0), 0) - head - length
    for pair, gain in usage.items():
        key = _USAGE + _PAIR.pack(*pair)
        if (total := int(change.get(key) or 0) + gain) > 0:
            change.put(key, b"%d" % total)
        else:
            change.delete(key)
