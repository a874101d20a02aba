"""Comparing a file on disk with its spans, and writing chunks so that zeros become holes."""

from __future__ import annotations

import errno
import os

from blobio.blob import SMALL
from blobio.snapshots.format import Entry, Span
from blobio.snapshots.reader import Snapshot
from blobio.udig import algorithm_of, udig_of
from blobio.unix.disk import write_at

_BLOCK = 4096
_ZERO_BLOCK = bytes(_BLOCK)


def has_content(snapshot: Snapshot, fd: int, file: Entry) -> bool:
    return os.fstat(fd).st_size == file.size and all(
        has_span(fd, offset, span) for offset, span in snapshot.spans(file)
    )


def has_span(fd: int, offset: int, span: Span) -> bool:
    if span.udig:
        return udig_of(algorithm_of(span.udig), os.pread(fd, span.size, offset)) == span.udig
    end = offset + span.size
    while (offset := next_data(fd, offset, end)) < end:
        size = min(SMALL, end - offset)
        if os.pread(fd, size, offset) != bytes(size):
            return False
        offset += size
    return True


def next_data(fd: int, offset: int, end: int) -> int:
    """Return where the hole at an offset ends, or `end` if that comes first."""
    try:
        return min(os.lseek(fd, offset, os.SEEK_DATA), end)
    except OSError as error:
        return end if error.errno == errno.ENXIO else offset


def write_sparsely(fd: int, data: bytes, offset: int) -> int:
    """Write all but the whole blocks of zeros. Return where the last write ended."""
    first, start, end = -offset % _BLOCK, 0, 0
    leading, block = data[first::_BLOCK], -1  # only a block that begins with a zero is compared
    while (block := leading.find(0, block + 1)) >= 0:
        if data.startswith(_ZERO_BLOCK, at := first + block * _BLOCK):
            if at > start:
                write_at(fd, data[start:at], offset + start)
                end = offset + at
            start = at + _BLOCK
    if start < len(data):
        write_at(fd, data[start:], offset + start)
        end = offset + len(data)
    return end
