"""data/tmp: files that live only as long as some process holds their lock."""

from __future__ import annotations

import fcntl
import os

from blobio.udig import is_valid
from blobio.unix.disk import Descriptor, Disk, names_in, remove, try_lock


class Scratch:
    def __init__(self, folder: str, disk: Disk) -> None:
        self.folder = folder
        self.disk = disk

    def new_file(self) -> tuple[str, int]:
        """Return the path and descriptor of a file that is read-only from birth."""
        path = f"{self.folder}/put-{os.urandom(8).hex()}"
        return path, self.hold(path, os.O_RDWR | os.O_EXCL, fcntl.LOCK_EX)

    def hold(self, path: str, flags: int, lock: int) -> int:
        while True:
            try:
                fd = self.disk.create(path, flags, 0o444)
            except FileNotFoundError:
                self.disk.make_folders(self.folder)
                fd = self.disk.create(path, flags, 0o444)
            try:
                fcntl.flock(fd, lock)
                if os.fstat(fd).st_nlink:  # else a sweep came between the open and the lock
                    return fd
            except BaseException:
                os.close(fd)
                raise
            os.close(fd)

    def sweep(self) -> int:
        """Remove what dead processes left. Return how many files that was."""
        ours = filter(_is_ours, names_in(self.folder))
        return sum(self.remove_if_free(f"{self.folder}/{name}") for name in ours)

    def remove_if_free(self, path: str) -> bool:
        try:
            file = Descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        except FileNotFoundError:
            return False
        with file:
            return try_lock(file.fd) and os.fstat(file.fd).st_nlink > 0 and remove(path)


def _is_ours(name: str) -> bool:
    """The folder may be older than the root, and hold a user's own files."""
    kind, _, rest = name.partition("-")
    if kind == "put":
        return len(rest) == 16 and not rest.strip("0123456789abcdef")
    return kind in ("take", "fill") and is_valid(rest)
