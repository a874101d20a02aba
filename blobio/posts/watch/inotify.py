"""Linux's word on which names in some folders may have changed."""

from __future__ import annotations

import ctypes
import errno
import os
import select
import struct
from collections.abc import Iterator

from blobio.blob import Closing

_MODIFY, _ATTRIB, _CLOSE_WRITE, _MOVED_FROM, _MOVED_TO = 0x2, 0x4, 0x8, 0x40, 0x80
_CREATE, _DELETE, _DELETE_SELF, _MOVE_SELF = 0x100, 0x200, 0x400, 0x800
_OVERFLOW, _IGNORED, _ONLY_FOLDER = 0x4000, 0x8000, 0x1000000

WRITING = _CREATE | _MODIFY
FINISHED = _CLOSE_WRITE | _MOVED_TO
_RENAMING = _CREATE | _DELETE | _MOVED_FROM | _MOVED_TO | _DELETE_SELF | _MOVE_SELF
REPLACED = _RENAMING | _OVERFLOW | _IGNORED  # all below the name may be different too

_EVENT = struct.Struct("iIII")
_REMEDIES = {
    errno.ENOSPC: "cannot be watched; raise fs.inotify.max_user_watches",
    errno.EMFILE: "cannot watch; raise fs.inotify.max_user_instances",
}


class Inotify(Closing):
    """Folders are known by their paths under the top one, which is ""."""

    def __init__(self) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._fd = _checked(self._libc.inotify_init1(os.O_CLOEXEC))
        self._poller = select.poll()
        self._poller.register(self._fd, select.POLLIN)
        self._paths: dict[int, str] = {}
        self._watches: dict[str, int] = {}

    def close(self) -> None:
        os.close(self._fd)

    def watch(self, path: str, real_path: str) -> None:
        """Watch the folder that is at a path now, even if it was watched under another."""
        mask = WRITING | FINISHED | _RENAMING | _ATTRIB | _ONLY_FOLDER
        watch = _checked(self._libc.inotify_add_watch(self._fd, os.fsencode(real_path), mask))
        if self._watches.get(path) != watch:
            self.forget(path)
            if watch in self._paths:
                del self._watches[self._paths[watch]]
            self._paths[watch], self._watches[path] = path, watch

    def forget(self, path: str) -> None:
        if watch := self._watches.pop(path, 0):
            del self._paths[watch]
            self._libc.inotify_rm_watch(self._fd, watch)  # which the kernel may have done

    def events(self, seconds: float) -> Iterator[tuple[str, int]]:
        """Wait at most this long, and yield paths with what happened. Lost events name the top."""
        data = os.read(self._fd, 1 << 20) if self._poller.poll(seconds * 1000) else b""
        at = 0
        while at < len(data):
            watch, mask, _, length = _EVENT.unpack_from(data, at)
            at += _EVENT.size + length
            name = os.fsdecode(data[at - length : at].rstrip(b"\0"))
            if (folder := "" if mask & _OVERFLOW else self._paths.get(watch)) is not None:
                yield f"{folder}/{name}".strip("/"), mask


def _checked(result: int) -> int:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, _REMEDIES.get(number) or os.strerror(number))
    return result
