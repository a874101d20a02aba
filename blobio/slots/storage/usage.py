"""The space that a root's slots take: counted, or kept as a running total."""

from __future__ import annotations

import fcntl
import os
import struct
import time

from blobio.errors import NoSpace
from blobio.slots.storage.share_folder import SHARE_NAMES, folder_of, indexes_in
from blobio.unix.disk import Descriptor, names_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection

    from blobio.root import Root

    Usage = tuple[int, int, int]  # slots, shares and bytes

BLOCK = 4096
_TOTALS = struct.Struct(">qqqq")  # a usage, and the time of the count that it began from


def usage_of(file_sizes: Collection[int]) -> Usage:
    """One slot's. Each file takes whole blocks, and the folder one, so tiny shares are not free."""
    blocks = sum(-(-size // BLOCK) for size in file_sizes) + bool(file_sizes)
    return int(bool(file_sizes)), len(file_sizes), blocks * BLOCK


def plus(first: Usage, second: Usage, sign: int = 1) -> Usage:
    return first[0] + sign * second[0], first[1] + sign * second[1], first[2] + sign * second[2]


def measure(folder: str) -> Usage:
    sizes = []
    for name in SHARE_NAMES.keys() & names_in(folder):
        try:
            sizes.append(os.stat(f"{folder}/{name}").st_size)
        except FileNotFoundError:
            pass
    return usage_of(sizes)


def count(root: str, progress: Callable[[], None] = lambda: None) -> Usage:
    total = 0, 0, 0
    for index in indexes_in(root):
        total = plus(total, measure(folder_of(root, index)))
        progress()
    return total


def over_quota(quota: int) -> NoSpace:
    return NoSpace(f"No space left on device: the server's --slot-quota is {quota} bytes")


class Ledger:
    """A total that all writers keep up, once anyone has asked for it.

    It is never synced. A kill, or shares copied in by hand, leave it wrong until the next count.
    """

    def __init__(self, root: Root) -> None:
        self._root = root
        self._path = f"{root.path}/run/slot-usage"

    def _open(self) -> Descriptor:
        return Descriptor(self._root.disk.create(self._path, os.O_RDWR))

    def read(self, max_age: float, progress: Callable[[], None]) -> Usage:
        """Count afresh if the last count is older than this."""
        with self._open() as file:
            before, counted_at = _lock_and_load(file.fd)
        if 0 <= time.time() - counted_at < max_age:
            return before
        counted = count(self._root.path, progress)
        with self._open() as file:
            after, latest = _lock_and_load(file.fd)
            if latest != counted_at:  # another process has counted meanwhile
                return after
            if after[2] > before[2]:  # the count may have missed that growth
                counted = plus(counted, plus(after, before, -1))
            os.pwrite(file.fd, _TOTALS.pack(*counted, int(time.time())), 0)
        return counted

    def add(self, change: Usage, quota: int = 0) -> None:
        """Refuse growth past the quota."""
        if not any(change) or not (quota or os.path.exists(self._path)):
            return
        with self._open() as file:
            total, counted_at = _lock_and_load(file.fd)
            if quota and change[2] > 0 and total[2] + change[2] > quota:
                raise over_quota(quota)
            try:
                os.pwrite(file.fd, _TOTALS.pack(*plus(total, change), counted_at), 0)
            except OSError:
                if change[2] > 0:  # a full disk must not stop what frees it
                    raise


def _lock_and_load(fd: int) -> tuple[Usage, int]:
    fcntl.flock(fd, fcntl.LOCK_EX)
    slots, shares, size, counted_at = _TOTALS.unpack(
        os.pread(fd, _TOTALS.size, 0).ljust(_TOTALS.size, b"\0")
    )
    return (slots, shares, size), counted_at
