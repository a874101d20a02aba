"""Turning a file into blobs: one if it is small, or else chunks that are cut by their content."""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator

from blobio.blob import SMALL
from blobio.errors import SourceChanged
from blobio.snapshots.content import next_data
from blobio.snapshots.cursor import Cursor
from blobio.snapshots.format import Entry, Span
from blobio.snapshots.pager import SpanPager, Store
from blobio.snapshots.results import Problem, failed
from blobio.snapshots.scan import entry_of, unreadable
from blobio.snapshots.stat_cache import Stamp, is_settled, stamp_of
from blobio.unix.disk import OPEN_FILE

# These decide where the cuts fall. With others, nothing saved so far would be found again.
_LEAST, _AVERAGE, _MOST = 128 << 10, 256 << 10, SMALL
_WINDOW = 4 << 20
_ZEROS = bytes(_MOST)
_ATTEMPTS = 3

# The entry if there is one, its stamp if that may be cached, and what went wrong
Read = tuple[Entry | None, Stamp | None, Problem | None]


def read_file(cursor: Cursor, path: str, store: Store, advance: Callable[[int], None]) -> Read:
    try:
        folder, name = cursor.place(path)
        fd = os.open(name, OPEN_FILE, dir_fd=folder)
        try:
            for _ in range(_ATTEMPTS):
                now, before = time.time_ns(), os.fstat(fd)
                if not stat.S_ISREG(before.st_mode):
                    raise OSError(errno.EINVAL, "it stopped being a file during the save")
                content = _store_content(fd, before.st_size, store, advance)
                entry = entry_of(name, before, content.udig, content.is_node)
                if content.size != before.st_size:
                    entry = entry._replace(size=content.size)
                if (stamp := stamp_of(before)) == stamp_of(os.fstat(fd)):
                    return entry, stamp if is_settled(before, now) else None, None
        finally:
            os.close(fd)
    except OSError as error:
        return None, None, unreadable(path, error)
    torn = SourceChanged("it kept changing while it was being read")
    return entry, None, failed(path, torn, "saved, but perhaps as it never was")


def _store_content(fd: int, size: int, store: Store, advance: Callable[[int], None]) -> Span:
    if size <= SMALL:
        data = _read(fd, 0, size)
        return Span(store(data) if data else "", len(data))
    pager, zeros = SpanPager(store), 0
    for chunk in _chunks(fd, size):
        if isinstance(chunk, int):
            zeros += chunk
        else:
            if zeros:
                pager.add(Span("", zeros))
            pager.add(Span(store(chunk), len(chunk)))
            zeros = 0
        advance(chunk if isinstance(chunk, int) else len(chunk))
    if zeros:
        pager.add(Span("", zeros))
    page = pager.finish()
    return Span(page.udig, page.size, True) if page.size else Span("", 0)


def _read(fd: int, offset: int, size: int) -> bytes:
    data = os.pread(fd, size, offset)
    while len(data) < size and (more := os.pread(fd, size - len(data), offset + len(data))):
        data += more
    return data


def _chunks(fd: int, size: int) -> Iterator[bytes | int]:
    """Yield each chunk, or for one of zeros its length."""
    from pyfastcdc import FastCDC

    cutter, offset = FastCDC(_AVERAGE, min_size=_LEAST, max_size=_MOST), 0
    while offset < size:
        # Zeros are cut at the largest size, so to skip them thus gives the same cuts as to read.
        if skipped := (next_data(fd, offset, size) - offset) // _MOST * _MOST:
            offset += skipped
            yield skipped
            continue
        window = _read(fd, offset, min(_WINDOW, size - offset))
        if len(window) < _WINDOW:
            size = offset + len(window)
        is_last = offset + len(window) == size
        for chunk in cutter.cut_buf(window):
            if not is_last and chunk.offset + chunk.length == len(window):
                break  # cut by the window, and not by its content
            data = bytes(chunk.data)
            offset += len(data)
            yield len(data) if _ZEROS.startswith(data) else data
