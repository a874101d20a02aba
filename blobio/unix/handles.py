"""Handles that a process may have only one of, and that must not cross a fork.

LMDB and SQLite both rely on POSIX locks, which belong to a process and not to a descriptor.
"""

from __future__ import annotations

import _thread
import os
from weakref import WeakValueDictionary

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Self

    from blobio.unix.disk import Disk

_handles: WeakValueDictionary[tuple[object, ...], Handle] = WeakValueDictionary()
_registering = _thread.allocate_lock()
_closed_for_fork: list[Handle] = []


class Handle:
    """Opens its files on use, so it may be closed at any time. Threads hold `mutex` to use it."""

    def __init__(self, folder: str, disk: Disk) -> None:
        self.folder = folder
        self.disk = disk
        self.mutex = _thread.RLock()

    @classmethod
    def of(cls, folder: str, disk: Disk) -> Self:
        status = os.stat(folder)
        with _registering:
            handle = _handles.setdefault((cls, status.st_dev, status.st_ino), cls(folder, disk))
        assert isinstance(handle, cls)
        # The folder may have moved. And if any user wants syncs, all get them.
        handle.folder, handle.disk = folder, disk if disk.sync else handle.disk
        return handle

    def close(self) -> None:
        raise NotImplementedError

    def __del__(self) -> None:
        self.close()


def _before_fork() -> None:
    # In the order in which a thread takes them: the catalog, and then the packs.
    for handle in sorted(_handles.values(), key=lambda each: each.folder):
        handle.mutex.acquire()
        _closed_for_fork.append(handle)
        handle.close()


def _after_fork() -> None:
    while _closed_for_fork:
        _closed_for_fork.pop().mutex.release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
