"""Syncing many files for the price of one, with Linux's syncfs(2)."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

# On FUSE and some network file systems, syncfs promises less than fsync does.
_TRUSTED_TYPES = {"btrfs", "ext2", "ext3", "ext4", "f2fs", "tmpfs", "xfs"}
_REPORTS_ERRORS_SINCE = (5, 8)

_syncers: dict[int, Callable[[int], None] | None] = {}


def sync_as_group(fds: Sequence[int]) -> list[int]:
    """Write out all that shares the first file's file system. Return what still needs fsync."""
    device = os.fstat(fds[0]).st_dev
    if device not in _syncers:
        _syncers[device] = _load_syncfs() if _is_trusted(fds[0]) else None
    syncfs = _syncers[device]
    if syncfs is None:
        return list(fds)
    # It reports the write errors since its descriptor was opened, hence the first one.
    syncfs(fds[0])
    # ext4 without a journal writes metadata after syncfs has flushed the drive's cache.
    # One fsync flushes it again.
    return [fds[0], *(fd for fd in fds if os.fstat(fd).st_dev != device)]


def _is_trusted(fd: int) -> bool:
    if sys.platform != "linux":
        return False
    try:
        major, minor, *_ = os.uname().release.replace("-", ".").split(".")
        with open(f"/proc/self/fdinfo/{fd}", "rb") as info:
            (mount,) = (line.split()[1] for line in info if line.startswith(b"mnt_id:"))
        with open("/proc/self/mountinfo", "rb") as mounts:
            (entry,) = (line for line in mounts if line.split()[0] == mount)
        kind = entry.partition(b" - ")[2].split()[0].decode()
        return kind in _TRUSTED_TYPES and (int(major), int(minor)) >= _REPORTS_ERRORS_SINCE
    except (OSError, ValueError):
        return False


def _load_syncfs() -> Callable[[int], None] | None:
    try:
        import ctypes
    except ImportError:
        return None
    call = ctypes.CDLL(None, use_errno=True).syncfs

    def syncfs(fd: int) -> None:
        if call(fd):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    return syncfs
