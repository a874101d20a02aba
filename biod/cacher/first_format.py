"""Reading a generation in the first format, which had no checksums, so as to upgrade it.

Its log is a series of 32-byte entries. Its index is an extendible hash in 1 KiB blocks, in which
a page is a count in 32 bytes and then entries, of which the latest for a key wins.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from struct import Struct

from biod.cacher.entries import Draft, is_sealed, split
from biod.cacher.entry_log import RECORD
from biod.cacher.generation import DATA, INDEX, LOG, USES
from biod.cacher.index import MAGIC
from blobio.cacher.packets import checksum
from blobio.crc import crc32
from blobio.unix.disk import Descriptor, read_span

_MAGIC = b"blobio bcdb 1\n".ljust(16, b"\0")
_ENTRY = Struct("<I12sQQ")  # entry_time, key, begin, end
_HEADER = Struct("<16s12s4xQ")  # the magic, the salt, the directory's block << 8 | its depth
_BLOCK = 1024


def is_first_format(folder: str) -> bool:
    """One sign of today's format is enough, since any file may be lost or damaged."""
    return (
        os.path.exists(f"{folder}/{DATA}")
        and not os.path.exists(f"{folder}/{USES}")
        and _start_of(f"{folder}/{INDEX}", len(MAGIC)) != MAGIC
        and not is_sealed(_start_of(f"{folder}/{LOG}", RECORD))
    )


def live_entries(folder: str, progress: Callable[[], None]) -> Iterator[Draft]:
    """Yield each entry that the log and the index agree on, with its value's checksum."""
    with (
        _open(f"{folder}/{DATA}") as data,
        _open(f"{folder}/{LOG}") as log,
        _open(f"{folder}/{INDEX}") as index,
    ):
        is_live, data_end = _judge(index.fd), os.fstat(data.fd).st_size
        log_end = os.fstat(log.fd).st_size // _ENTRY.size * _ENTRY.size
        for logged in read_span(log.fd, 0, log_end):
            for entry in split(logged, _ENTRY.size):
                entry_time, key, begin, end = _ENTRY.unpack(entry)
                if entry_time and begin <= end <= data_end and is_live(entry):
                    total = checksum(key)
                    try:
                        for chunk in read_span(data.fd, begin, end):
                            total = crc32(chunk, total)
                            progress()
                    except OSError:  # a bad sector costs one value, and not the cache
                        continue
                    yield key, entry_time, begin, end, total


def _judge(index: int) -> Callable[[bytes], bool]:
    """Return a test of whether the index names an entry. Without an index, the log is believed."""
    magic, salt, word = _HEADER.unpack(os.pread(index, _HEADER.size, 0).ljust(_HEADER.size))
    directory, depth = (word >> 8) * _BLOCK, word & 0xFF
    if magic != _MAGIC or directory + (4 << depth) > os.fstat(index).st_size:
        return lambda _: True
    multiplier = int.from_bytes(salt, "little") | 1

    def is_live(entry: bytes) -> bool:
        key = entry[4:16]
        slot = int.from_bytes(key, "little") * multiplier % (1 << 96) >> 96 - depth
        block = int.from_bytes(os.pread(index, 4, directory + 4 * slot), "little")
        page = os.pread(index, _BLOCK, block * _BLOCK) or b"\0"
        entries = split(page[32 : 32 + 32 * page[0]], 32)
        return [each for each in entries if each[4:16] == key and any(each[:4])][-1:] == [entry]

    return is_live


def _open(path: str) -> Descriptor:
    """A file that is lost reads as empty."""
    return Descriptor(os.open(path if os.path.exists(path) else os.devnull, os.O_RDONLY))


def _start_of(path: str, size: int) -> bytes:
    with _open(path) as file:
        return os.pread(file.fd, size, 0)
