"""Modes and times. A senseless one is passed over, and one that is right is not set again."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from blobio.posts.message import Malformed, parse_stamp
from blobio.posts.post import Post

_PERMISSIONS = 0o777  # a stranger's post sets no set-user-ID bit


def mode_of(post: Post) -> int | None:
    try:
        return int(post.text("mode"), 8) & _PERMISSIONS
    except ValueError:
        return None


def time_of(text: str) -> int | None:
    try:
        return parse_stamp(text) if text else None
    except Malformed:
        return None


def set_attributes(fd: int, post: Post) -> None:
    status = os.fstat(fd)
    set_mode(fd, status, mode_of(post))
    set_time(fd, status, post.text("mtime"))


def set_mode(fd: int, status: os.stat_result, mode: int | None) -> None:
    if mode is not None and mode != status.st_mode & _PERMISSIONS:
        group_bit = status.st_mode & stat.S_ISGID if stat.S_ISDIR(status.st_mode) else 0
        with suppress(PermissionError):  # as on a file system that has no modes
            os.fchmod(fd, mode | group_bit)


def set_time(file: int | str, status: os.stat_result, text: str, folder: int | None = None) -> None:
    """The file is a descriptor, or else the name of a link in an open folder."""
    if (time := time_of(text)) is not None and time != status.st_mtime_ns:
        with suppress(PermissionError, OverflowError):
            os.utime(file, ns=(time, time), dir_fd=folder, follow_symlinks=folder is None)
