"""Closing the master's descriptors in a child."""

from __future__ import annotations

import os
import resource

from blobio.unix.disk import Descriptor

_SIZE_FIELD = b"\nFDSize:"


def table_size() -> int:
    """Return a number that is above every open descriptor, and seldom far above.

    Before Linux 5.9, and in a Python that was built for such a system, as conda's is,
    `os.closerange` makes a system call for each number in its range.
    """
    try:
        with Descriptor(os.open("/proc/self/status", os.O_RDONLY)) as status:
            return int(os.read(status.fd, 1024).partition(_SIZE_FIELD)[2].partition(b"\n")[0])
    except (OSError, ValueError):
        return resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def close_all_but(keep: list[int], end: int) -> None:
    """Close those below `end`, but for the standard three and a sorted list."""
    lowest = 3
    for fd in (*keep, end):
        if fd > lowest:
            os.closerange(lowest, fd)
        lowest = max(lowest, fd + 1)
