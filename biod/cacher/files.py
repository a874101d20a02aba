"""What the cacher does to files beyond blobio.unix.disk."""

from __future__ import annotations

import fcntl
import mmap
import os
import signal

from blobio.unix.disk import remove


def target_of(link: str) -> str:
    try:
        return os.readlink(link)
    except OSError:
        return ""


def point(link: str, target: str) -> None:
    """Make or change a symbolic link, at one stroke."""
    if target_of(link) != target:
        remove(draft := f"{os.path.dirname(link)}/next")
        os.symlink(target, draft)
        os.rename(draft, link)


def is_unshared(fd: int) -> bool:
    """Has nobody else this file open or mapped? Only then does Linux grant a write lease."""
    signal.signal(signal.SIGIO, signal.SIG_IGN)  # sent if somebody opens it during the lease
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except OSError:
        return False
    fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return True


def punch_hole(fd: int, begin: int, end: int) -> None:
    """Give the whole pages within a part of a file back to the disk."""
    begin, end = begin + -begin % mmap.PAGESIZE, end - end % mmap.PAGESIZE
    if begin < end:
        with mmap.mmap(fd, end - begin, offset=begin) as mapping:
            mapping.madvise(mmap.MADV_REMOVE)
