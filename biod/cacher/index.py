"""bcdb_index: an extendible hash of the live entries, which can always be made anew from the log.

The file is a series of 1 KiB blocks: a header, pages and directories. The header and each page
have a checksum, and a page says which hashes it serves, so a wrong directory slot shows too.
Changes are synced only at a checkpoint. After a crash, each page that passes these checks is as
it was at some moment since then, so replaying the log from there makes it right.
"""

from __future__ import annotations

import mmap
import os
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace
from struct import Struct

from biod.cacher.damage import Damage
from biod.cacher.entries import (
    END_OF,
    NO_ENTRY,
    SEALED,
    SIZE,
    is_deletion,
    is_sealed,
    seal,
    size_of,
    split,
)
from blobio.cacher.packets import KEY_SIZE
from blobio.crc import crc32
from blobio.unix.disk import Disk, remove, write_at

MAGIC = b"blobio bcdb 2\n".ljust(16, b"\0")
_BLOCK = 1024
_HEADER = Struct("<16s12s7Q")
_BODY = 25 * SIZE
_TRAILER = Struct("<8xIII")  # after the body: the depth, the hashes' first `depth` bits, the length
_HASH_BITS = 8 * KEY_SIZE
_HASH_MASK = (1 << _HASH_BITS) - 1


@dataclass
class Header:
    magic: bytes
    salt: bytes  # it spreads keys that a client has chosen to look alike
    directory: int = 1  # its first block
    depth: int = 0
    keys: int = 0
    live_bytes: int = 0
    data_end: int = 0  # no entry has named a later byte
    applied: int = 0  # how much of the log is in the index
    synced: int = 0  # and how much of it is durably so

    def pack(self) -> bytes:
        return seal(_HEADER.pack(*astuple(self)))


@dataclass
class Change:
    """What `add` will write. The file already has room for it."""

    header: Header
    end: int  # the first block that is not in use
    pages: dict[int, bytes] = field(default_factory=dict)
    turns: list[tuple[int, int, int]] = field(default_factory=list)  # depth, prefix, new block


def create_index(path: str, disk: Disk) -> None:
    blocks = Header(MAGIC, os.urandom(12)).pack(), (2).to_bytes(4, "little"), _page(0, 0, b"")
    remove(path)  # in a new file, a crash cannot mix its blocks with the last one's
    fd = disk.create(path, os.O_WRONLY, 0o600)
    try:
        write_at(fd, b"".join(block.ljust(_BLOCK, b"\0") for block in blocks), 0)
    finally:
        os.close(fd)


class Index:
    """One thread changes it, and any may look up. Whatever meets a failed check raises Damage."""

    def __init__(self, path: str, disk: Disk) -> None:
        self.path = path
        self._lock = threading.Lock()
        self.fd = disk.create(path, os.O_RDWR, 0o600)
        head, size = os.pread(self.fd, _HEADER.size + 4, 0), os.fstat(self.fd).st_size
        if head.startswith(MAGIC) and size >= _BLOCK and is_sealed(head):
            self.header = header = Header(*_HEADER.unpack_from(head))
            if header.directory * _BLOCK + (4 << header.depth) <= size:
                self._salt = int.from_bytes(header.salt, "little") | 1
                self._map = mmap.mmap(self.fd, size)
                self._map.madvise(mmap.MADV_RANDOM)
                self._view_directory()
                return
        os.close(self.fd)
        raise Damage(path)

    @property
    def size(self) -> int:
        return len(self._map)

    def look_up(self, keys: bytes) -> list[bytes]:
        """Return the entry of each of the packed keys, or NO_ENTRY."""
        entries = []
        with self._lock:
            self._check_length()
            mapping, directory, salt = self._map, self._directory, self._salt
            shift = _HASH_BITS - self.header.depth
            for start in range(0, len(keys), KEY_SIZE):
                key = keys[start : start + KEY_SIZE]
                hashed = int.from_bytes(key, "little") * salt & _HASH_MASK
                base = directory[hashed >> shift] * _BLOCK
                page = mapping[base : base + _BLOCK]
                at = page.find(key)
                # All but a plain hit go the long way. Padding has no entry_time.
                if at % SIZE or crc32(page) != SEALED or at == _BODY or not page[at + 15]:
                    page = self._read(base // _BLOCK, hashed)[2]
                    at = _find(page, key)
                entries.append(page[at : at + SIZE] if at >= 0 else NO_ENTRY)
        return entries

    def prepare(self, entries: Sequence[bytes]) -> Change:
        """Do the part of adding entries, of which the latest wins, that may fail."""
        self._check_length()
        change = Change(replace(self.header), _blocks(self.size))
        header, shift = change.header, _HASH_BITS - self.header.depth
        by_page: defaultdict[int, list[tuple[int, bytes]]] = defaultdict(list)
        for key, entry in {entry[:KEY_SIZE]: entry for entry in entries}.items():
            hashed = self._hash(key)
            by_page[self._directory[hashed >> shift]].append((hashed, entry))
        for block, new in by_page.items():
            self._merge(change, block, new)
        header.data_end = max(header.data_end, max(map(END_OF.unpack_from, entries))[0])
        if header.depth > self.header.depth:
            header.directory = change.end
            change.end += _blocks(4 << header.depth)
        if (growth := change.end * _BLOCK - self.size) > 0:
            try:
                os.posix_fallocate(self.fd, self.size, growth)
            except OSError:
                os.ftruncate(self.fd, self.size)
                raise
            with self._lock:  # grown in place: a new mapping would fault every page in again
                self._directory.release()
                try:
                    self._map.resize(change.end * _BLOCK)
                finally:
                    self._view_directory()
        return change

    def add(self, change: Change, applied: int) -> None:
        """Nothing is stored through the mapping: on a full disk that could kill the process."""
        header, old_depth = change.header, self.header.depth
        header.applied = applied
        start = header.directory * _BLOCK
        try:
            if header.depth > old_depth:
                write_at(self.fd, _widened(self._directory, 1 << header.depth - old_depth), start)
            with self._lock:
                for block, page in change.pages.items():
                    os.pwrite(self.fd, page, block * _BLOCK)
                for depth, prefix, block in change.turns:
                    slots = block.to_bytes(4, "little") * (1 << header.depth - depth)
                    write_at(self.fd, slots, start + prefix * len(slots))
                self.header = header
                self._directory.release()
                self._view_directory()
            os.pwrite(self.fd, header.pack(), 0)
        except OSError:
            raise Damage(self.path) from None

    def checkpoint(self, disk: Disk) -> None:
        disk.sync_all([self.fd])
        self.header.synced = self.header.applied
        os.pwrite(self.fd, self.header.pack(), 0)

    def pages(self, skips_damage: bool = False) -> Iterator[list[bytes]]:
        """Check each page and each directory slot, and yield each page's entries."""
        slot, directory, most = 0, self._directory, self.header.depth
        while slot < len(directory):
            try:
                depth, prefix, body = self._read(directory[slot], slot << _HASH_BITS - most)
            except Damage:
                if not skips_damage:
                    raise
                slot += 1
                continue
            end = prefix + 1 << most - depth
            if not skips_damage and len(set(directory[slot:end])) > 1:
                raise Damage(self.path)
            yield split(body)
            slot = end

    def _view_directory(self) -> None:
        start = self.header.directory * _BLOCK
        self._directory = memoryview(self._map)[start : start + (4 << self.header.depth)].cast("I")

    def _check_length(self) -> None:
        """Touching a mapping past its file's end kills the process."""
        if self._map.size() < len(self._map):
            raise Damage(self.path)

    def _hash(self, key: bytes) -> int:
        return int.from_bytes(key, "little") * self._salt & _HASH_MASK

    def _read(self, block: int, hashed: int) -> tuple[int, int, bytes]:
        """Return the depth, prefix and entries of a page that must serve this hash."""
        page = self._map[block * _BLOCK : (block + 1) * _BLOCK]
        if crc32(page) == SEALED:
            depth, prefix, length = _TRAILER.unpack_from(page, _BODY)
            if depth <= self.header.depth and hashed >> _HASH_BITS - depth == prefix:
                return depth, prefix, page[:length]
        raise Damage(self.path)

    def _merge(self, change: Change, block: int, new: list[tuple[int, bytes]]) -> None:
        header, added = change.header, []
        depth, prefix, body = self._read(block, new[0][0])
        for hashed, entry in new:
            if hashed >> _HASH_BITS - depth != prefix:
                raise Damage(self.path)
            if (at := _find(body, entry[:KEY_SIZE])) >= 0:
                header.keys -= 1
                header.live_bytes -= size_of(body[at : at + SIZE])
                body = body[:at] + body[at + SIZE :]
            if not is_deletion(entry):
                header.keys += 1
                header.live_bytes += size_of(entry)
                added.append(entry)
        body += b"".join(added)
        if len(body) <= _BODY:
            change.pages[block] = _page(depth, prefix, body)
        else:
            hashes = [(self._hash(entry[:KEY_SIZE]), entry) for entry in split(body)]
            _place(change, block, depth, prefix, hashes)


def _place(
    change: Change, block: int, depth: int, prefix: int, entries: list[tuple[int, bytes]]
) -> None:
    """Put entries in a page, or else split it by the next bit of their hashes."""
    if len(entries) * SIZE <= _BODY:
        change.pages[block] = _page(depth, prefix, b"".join(entry for _, entry in entries))
        return
    depth, other = depth + 1, change.end
    change.end += 1
    change.header.depth = max(change.header.depth, depth)
    change.turns.append((depth, 2 * prefix + 1, other))
    for bit, target in enumerate((block, other)):
        half = [pair for pair in entries if pair[0] >> _HASH_BITS - depth & 1 == bit]
        _place(change, target, depth, 2 * prefix + bit, half)


def _widened(directory: memoryview, factor: int) -> bytes:
    wide = memoryview(bytearray(factor * directory.nbytes)).cast("I")
    for offset in range(factor):
        wide[offset::factor] = directory
    return wide.tobytes()


def _page(depth: int, prefix: int, body: bytes) -> bytes:
    return seal(body.ljust(_BODY, b"\0") + _TRAILER.pack(depth, prefix, len(body)))


def _find(body: bytes, key: bytes) -> int:
    at = body.find(key)
    while at > 0 and at % SIZE:
        at = body.find(key, at + 1)
    return at


def _blocks(size: int) -> int:
    return -(-size // _BLOCK)
