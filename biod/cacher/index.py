"""bcdb_index: an extendible hash on disk, consistent after a crash at any moment.

The file is a series of 1 KiB blocks: a header, pages and directories. Nothing that a lookup can
reach is ever overwritten. An entry goes after the last one in its page, where the latest wins,
and then the page's count rises. A full page is replaced by new ones at the end of the file,
and only once those are durable do directory slots turn to them, a word at a time.
"""

from __future__ import annotations

import mmap
import os
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence

from blobio.cacher.packets import ENTRY, KEY_SIZE, NOWHERE, PLACE
from blobio.errors import RootError
from blobio.unix.disk import Disk, write_all

_MAGIC = b"blobio bcdb 1\n".ljust(16, b"\0")
_SALT = slice(16, 28)
_DIRECTORY, _KEYS, _LIVE_BYTES = 4, 5, 6  # 64-bit words of the header
_BLOCK = 1024
_SLOTS = _BLOCK // ENTRY.size - 1  # the first 32 bytes hold the count
_ROOMY = 23  # a new page is split unless it has room to grow
_KEY = slice(4, 4 + KEY_SIZE)
_HASH_BITS = 8 * KEY_SIZE
_HASH_MASK = (1 << _HASH_BITS) - 1

Replacement = tuple[int, int, bytes]  # a run of directory slots, and the entries of its new page


class _TooShallow(Exception):
    pass


def create_index(path: str, disk: Disk, expected_keys: int) -> None:
    depth = (expected_keys // _ROOMY).bit_length()
    first_page = 1 + _blocks(4 << depth)
    header = (_MAGIC + os.urandom(16) + (1 << 8 | depth).to_bytes(8, "little")).ljust(_BLOCK, b"\0")
    directory = b"".join((first_page + n).to_bytes(4, "little") for n in range(1 << depth))
    fd = disk.create(path, os.O_WRONLY | os.O_EXCL, 0o600)
    try:
        write_all(fd, header + directory)
        os.posix_fallocate(fd, 0, (first_page + (1 << depth)) * _BLOCK)
    finally:
        os.close(fd)


def _blocks(size: int) -> int:
    return -(-size // _BLOCK)


class Index:
    """One thread adds, and any may look up. Opening it reads only the header."""

    def __init__(self, path: str, disk: Disk) -> None:
        self.disk = disk
        self.fd = os.open(path, os.O_RDWR)
        self._lock = threading.Lock()
        if os.pread(self.fd, len(_MAGIC), 0) != _MAGIC or sys.byteorder != "little":
            os.close(self.fd)
            raise RootError(f"{path} is not an index that this release can read")
        self._map = mmap.mmap(self.fd, self._whole_blocks())
        self._map.madvise(mmap.MADV_RANDOM)
        self._make_views()
        # The salt spreads keys that a client has chosen to look alike.
        self._salt = int.from_bytes(self._map[_SALT], "little") | 1

    def _whole_blocks(self) -> int:
        return os.fstat(self.fd).st_size // _BLOCK * _BLOCK

    def _make_views(self) -> None:
        self._header = header = memoryview(self._map)[:_BLOCK].cast("Q")
        start, depth = (header[_DIRECTORY] >> 8) * _BLOCK, header[_DIRECTORY] & 0xFF
        self._directory = memoryview(self._map)[start : start + (4 << depth)].cast("I")
        self._shift = _HASH_BITS - depth

    def _remap(self) -> None:
        """Grow the mapping in place: a new one would have to fault every page in again."""
        with self._lock:
            self._header.release()
            self._directory.release()
            try:
                self._map.resize(self._whole_blocks())
            finally:
                self._make_views()

    @property
    def keys(self) -> int:
        return self._header[_KEYS]

    @property
    def live_bytes(self) -> int:
        return self._header[_LIVE_BYTES]

    @property
    def size(self) -> int:
        return len(self._map)

    def look_up(self, keys: bytes) -> list[bytes]:
        """Return the packed place of each of the packed keys."""
        places = []
        with self._lock:
            mapping, directory, salt, shift = self._map, self._directory, self._salt, self._shift
            for start in range(0, len(keys), KEY_SIZE):
                key = keys[start : start + KEY_SIZE]
                base = (
                    directory[(int.from_bytes(key, "little") * salt & _HASH_MASK) >> shift] * _BLOCK
                )
                page = mapping[base + 32 : base + 32 + 32 * mapping[base]]
                at = page.rfind(key)
                while at >= 0 and at % 32 != 4:
                    at = page.rfind(key, 0, at + KEY_SIZE - 1)
                places.append(page[at - 4 : at] + page[at + 12 : at + 28] if at >= 0 else NOWHERE)
        return places

    def add(self, entries: Sequence[bytes]) -> None:
        """Add packed entries, durably. Their values must be durable already."""
        latest = {entry[_KEY]: entry for entry in entries}
        old_places = self.look_up(b"".join(latest))
        while True:
            try:
                additions, replacements = self._plan(list(latest.values()))
                break
            except _TooShallow:
                self._double_directory()
        first = self._append(b"".join(_page_of(new) for _, _, new in replacements))
        with self._lock:
            for number, (low, high, _) in enumerate(replacements, first):
                for slot in range(low, high):
                    self._directory[slot] = number
        # A store through the mapping would dirty the kernel's whole folio, and not just one page.
        for base, new in additions:
            count = self._map[base]
            os.pwrite(self.fd, new.ljust(32 * (_SLOTS - count), b"\0"), base + 32 + 32 * count)
            os.pwrite(self.fd, bytes([count + len(new) // 32]), base)
        self._count(latest.values(), old_places)
        self.disk.sync_all([self.fd])

    def _slot(self, entry: bytes) -> int:
        return (int.from_bytes(entry[_KEY], "little") * self._salt & _HASH_MASK) >> self._shift

    def _plan(self, entries: list[bytes]) -> tuple[list[tuple[int, bytes]], list[Replacement]]:
        by_page: defaultdict[int, list[bytes]] = defaultdict(list)
        for entry in entries:
            by_page[self._directory[self._slot(entry)] * _BLOCK].append(entry)
        additions, replacements = [], []
        for base, new in by_page.items():
            if self._map[base] + len(new) <= _SLOTS:
                additions.append((base, b"".join(new)))
            else:
                replacements += self._replace(base, new)
        return additions, replacements

    def _replace(self, base: int, new: list[bytes]) -> list[Replacement]:
        """After a crash a page may serve several runs of slots, so each is done alone."""
        starts = range(base + 32, base + 32 + 32 * self._map[base], 32)
        old = (self._map[start : start + 32] for start in starts)
        merged = {entry[_KEY]: entry for entry in (*old, *new) if any(entry[:4])}
        slotted = [(self._slot(entry), entry) for entry in merged.values()]
        replacements: list[Replacement] = []
        directory, high = self._directory, 0
        for slot in sorted(map(self._slot, new)):
            if slot >= high:
                low, high = slot, slot + 1
                while low and directory[low - 1] == directory[slot]:
                    low -= 1
                while high < len(directory) and directory[high] == directory[slot]:
                    high += 1
                replacements += _split(low, high, slotted)
        return replacements

    def _double_directory(self) -> None:
        doubled = memoryview(bytearray(2 * self._directory.nbytes)).cast("I")
        doubled[0::2] = doubled[1::2] = self._directory
        first = self._append(doubled.tobytes())
        self._header[_DIRECTORY] = first << 8 | (_HASH_BITS - self._shift + 1)
        self._remap()

    def _append(self, data: bytes) -> int:
        """Write whole blocks at the end, durably, and return the number of the first."""
        first = len(self._map) // _BLOCK
        if data:
            os.lseek(self.fd, len(self._map), os.SEEK_SET)
            write_all(self.fd, data.ljust(_blocks(len(data)) * _BLOCK, b"\0"))
            self.disk.sync_all([self.fd])
            self._remap()
        return first

    def _count(self, entries: Iterable[bytes], old_places: list[bytes]) -> None:
        """A crash can leave these two figures a little off, until the next maintenance."""
        growth = sum(end - begin for _, _, begin, end in map(ENTRY.unpack, entries))
        growth -= sum(end - begin for _, begin, end in map(PLACE.unpack, old_places))
        self._header[_KEYS] += old_places.count(NOWHERE)
        self._header[_LIVE_BYTES] = max(0, self._header[_LIVE_BYTES] + growth)

    def close(self) -> None:
        """Lookups under way go on, on the mapping."""
        os.close(self.fd)


def _split(low: int, high: int, slotted: list[tuple[int, bytes]]) -> list[Replacement]:
    inside = [pair for pair in slotted if low <= pair[0] < high]
    if len(inside) <= (_ROOMY if high - low > 1 else _SLOTS):
        return [(low, high, b"".join(entry for _, entry in inside))]
    if high - low == 1:
        raise _TooShallow
    middle = (low + high) // 2
    return _split(low, middle, inside) + _split(middle, high, inside)


def _page_of(entries: bytes) -> bytes:
    return (bytes([len(entries) // 32]).ljust(32, b"\0") + entries).ljust(_BLOCK, b"\0")
