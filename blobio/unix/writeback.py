"""Starting the disk on a large file while it is still being written."""

from __future__ import annotations

import os

_BEHIND = 64 << 20
# A new blob is often read at once. But a huge one must not push all else out of the page cache.
_MOST_CACHED = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 8
_SYNC_FILE_RANGE_WRITE = 2

try:
    import ctypes

    _sync_file_range = ctypes.CDLL(None).sync_file_range
    _sync_file_range.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint
except (ImportError, AttributeError):
    _MOST_CACHED = 0


def write_back(fd: int, end: int) -> None:
    """Begin to write what lies before `end`. A failure shows at the file's sync."""
    start = max(0, end - _BEHIND)
    if end <= _MOST_CACHED:
        _sync_file_range(fd, start, end - start, _SYNC_FILE_RANGE_WRITE)
    else:  # on this advice Linux starts writing the dirty pages, and frees those already written
        os.posix_fadvise(fd, start, end - start, os.POSIX_FADV_DONTNEED)
