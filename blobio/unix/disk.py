"""The one way to create files and folders, and to make them durable."""

from __future__ import annotations

import errno
import fcntl
import os
import time

from blobio.blob import CHUNK, Closing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Sequence

FOLDER = os.O_RDONLY | os.O_DIRECTORY
OPEN_FILE = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # a named pipe must not make it wait
_GROUP_SYNC_FROM = 8
_WRITE_BACK_EVERY = 8 << 20


class Disk:
    """Writes under one root. `sync=False` skips every fsync.

    With an `owner`, new files go to that user, so that a command run by the superuser leaves
    nothing behind that the server cannot write.
    """

    def __init__(self, sync: bool = True, owner: tuple[int, int] | None = None) -> None:
        self.sync = sync
        self.owner = owner

    def create(self, path: str, flags: int = os.O_WRONLY, mode: int = 0o666) -> int:
        """Open a file, and create it if it is missing."""
        if self.owner is None:
            return os.open(path, flags | os.O_CREAT, mode)
        fd = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, mode)
        if os.fstat(fd).st_nlink == 1:
            os.fchown(fd, *self.owner)
        return fd

    def make_folder(self, path: str, mode: int = 0o777) -> bool:
        """Make one folder, without syncing it. Return whether it is new."""
        try:
            os.mkdir(path, mode)
        except FileExistsError:
            return False
        if self.owner:
            os.chown(path, *self.owner, follow_symlinks=False)
        return True

    def make_folders(self, path: str) -> None:
        """Make a folder and its parents, durably."""
        if not os.path.isdir(path):
            parent = os.path.dirname(path) or "."
            self.make_folders(parent)
            self.make_folder(path)
            self.sync_folder(parent)

    def write_file(self, path: str, data: bytes, mode: int = 0o666) -> None:
        """Create or replace a file, whole or not at all."""
        draft = f"{path}.{os.urandom(4).hex()}.part"
        try:
            with Descriptor(self.create(draft, os.O_WRONLY | os.O_EXCL, mode)) as file:
                write_all(file.fd, data)
                self.sync_all([file.fd])
            os.rename(draft, path)
        except BaseException:
            remove(draft)
            raise
        self.sync_folder(os.path.dirname(path))

    def sync_folder(self, path: str) -> None:
        if self.sync:
            with Descriptor(os.open(path, FOLDER)) as folder:
                os.fsync(folder.fd)

    def sync_all(self, fds: Sequence[int]) -> None:
        """Make open files and folders durable. List them in the order they were opened."""
        if not self.sync:
            return
        if len(fds) >= _GROUP_SYNC_FROM:
            from blobio.unix.groupsync import sync_as_group

            fds = sync_as_group(fds)
        for fd in fds:
            os.fsync(fd)


class Descriptor(Closing):
    """An open file descriptor, for `with`."""

    __slots__ = ("fd",)

    def __init__(self, fd: int) -> None:
        self.fd = fd

    def close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            os.close(fd)


class Lock(Descriptor):
    """Closing it ends its flock, even if a fork by another thread has copied the descriptor."""

    __slots__ = ()

    def close(self) -> None:
        if self.fd >= 0:
            fcntl.flock(self.fd, fcntl.LOCK_UN)
        super().close()


def locked(
    path: str, operation: int = fcntl.LOCK_EX, pulse: Callable[[], None] | None = None
) -> Descriptor:
    """Lock a folder or file until the result is closed or the process dies.

    If the wait may be long, `pulse` is called meanwhile.
    """
    held = Lock(os.open(path, os.O_RDONLY))
    try:
        if pulse:
            wait_for_lock(held.fd, operation, pulse)
        else:
            fcntl.flock(held.fd, operation)
    except BaseException:
        held.close()
        raise
    return held


def try_lock(fd: int, operation: int = fcntl.LOCK_EX) -> bool:
    try:
        fcntl.flock(fd, operation | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def wait_for_lock(fd: int, operation: int, pulse: Callable[[], None]) -> None:
    """Wait for a lock that may be held for long, and show signs of life meanwhile."""
    pause = 0.0001
    while not try_lock(fd, operation):
        time.sleep(pause)
        pause = min(2 * pause, 0.01)
        pulse()


def write_at(fd: int, data: bytes | memoryview, offset: int) -> None:
    written = os.pwrite(fd, data, offset)
    while written < len(data):
        written += os.pwrite(fd, memoryview(data)[written:], offset + written)


def write_all(fd: int, data: bytes | bytearray | memoryview) -> None:
    written = os.write(fd, data)
    while written < len(data):
        written += os.write(fd, memoryview(data)[written:])


def write_growing(fd: int, data: bytes, size_after: int) -> None:
    """Append to a file that will be synced, and start the disk early so that the sync is short."""
    write_all(fd, data)
    end = size_after - size_after % _WRITE_BACK_EVERY
    if end > size_after - len(data):
        from blobio.unix.writeback import write_back

        write_back(fd, end)


class FileShrank(OSError):
    def __init__(self) -> None:
        super().__init__(errno.EIO, "a file is shorter than it should be")


def read_span(fd: int, start: int, end: int) -> Generator[bytes]:
    """Yield a part of a file in chunks, or raise FileShrank."""
    for offset in range(start, end, CHUNK):
        wanted = min(CHUNK, end - offset)
        if len(chunk := os.pread(fd, wanted, offset)) < wanted:
            raise FileShrank
        yield chunk


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def remove(path: str) -> bool:
    """Remove a file. Return whether it was there."""
    try:
        os.unlink(path)
    except FileNotFoundError:
        return False
    return True


def names_in(folder: str) -> list[str]:
    """List a folder that may not exist."""
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def still_names(path: str, fd: int) -> bool:
    """Does the path still lead to this open file?"""
    try:
        return os.path.samestat(os.stat(path), os.fstat(fd))
    except FileNotFoundError:
        return False
