"""Giving what is restored its owner, mode and time."""

from __future__ import annotations

import errno
import os
import stat

from blobio.snapshots.format import FILE, Entry

_SET_ID = stat.S_ISUID | stat.S_ISGID
# From a file system with no owners or modes, or for an owner that this namespace cannot map
_CANNOT = (errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP)


def has_attributes(status: os.stat_result, entry: Entry) -> bool:
    is_owned = os.geteuid() != 0 or (status.st_uid, status.st_gid) == (entry.uid, entry.gid)
    has_mode = stat.S_ISLNK(status.st_mode) or stat.S_IMODE(status.st_mode) == entry.mode
    return is_owned and has_mode and status.st_mtime_ns == entry.mtime_ns


def set_attributes(fd: int, entry: Entry) -> OSError | None:
    """Return what the file system refused. That is no reason to withhold the bytes."""
    mode, refusal = entry.mode, None
    if os.geteuid() == 0:
        try:
            os.fchown(fd, entry.uid, entry.gid)
        except OSError as error:
            refusal = _tolerated(error)
    if mode & _SET_ID and entry.kind == FILE:  # it must not run as someone whom it never did
        status = os.fstat(fd)
        mode &= ~(stat.S_ISUID * (status.st_uid != entry.uid))
        mode &= ~(stat.S_ISGID * (status.st_gid != entry.gid))
    try:
        os.utime(fd, ns=(entry.mtime_ns, entry.mtime_ns))
        os.fchmod(fd, mode)
    except OSError as error:
        refusal = _tolerated(error)
    return refusal


def set_link_attributes(folder: int, name: str, entry: Entry) -> OSError | None:
    try:
        os.utime(name, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=folder, follow_symlinks=False)
        if os.geteuid() == 0:
            os.chown(name, entry.uid, entry.gid, dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        return _tolerated(error)
    return None


def _tolerated(error: OSError) -> OSError:
    if error.errno not in _CANNOT:
        raise error
    return error
