"""Walking a folder to store it, and finding the place to restore a file without leaving one."""

from __future__ import annotations

import errno
import os
import stat

from blobio.errors import UsageError
from blobio.unix.disk import FOLDER, Descriptor, Disk
from blobio.unix.parallel import batched

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

_OPEN_AT_ONCE = 128
_KINDS = {
    stat.S_IFLNK: "a symbolic link",
    stat.S_IFCHR: "a device",
    stat.S_IFBLK: "a device",
    stat.S_IFIFO: "a named pipe",
    stat.S_IFSOCK: "a socket",
}


def walk(
    top: str, skip: Callable[[str, str], None], fail: Callable[[OSError], None]
) -> Iterator[tuple[str, os.stat_result]]:
    """Yield the regular files under a folder, by name. `skip` hears of the rest, and why."""
    pending = [top]
    while pending:
        path = pending.pop()
        try:
            status = os.stat(path, follow_symlinks=path == top)
            names = os.listdir(path) if stat.S_ISDIR(status.st_mode) else None
        except OSError as error:
            fail(error)
            continue
        if names:
            pending += [os.path.join(path, name) for name in sorted(names, reverse=True)]
        elif stat.S_ISREG(status.st_mode):
            yield path, status
        else:
            skip(path, _KINDS.get(stat.S_IFMT(status.st_mode), "an empty folder"))


def sizes_under(tops: Iterable[str]) -> Iterator[int]:
    """Yield the size of each file that `walk` would, and pass over what cannot be read."""
    for top in tops:
        for _, status in walk(top, lambda *_: None, lambda _: None):
            yield status.st_size


def parts_inside(path: str) -> list[str]:
    """Split a path that is to be placed under a folder. A leading slash is dropped."""
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise UsageError(f"{path}: a path with .. could lead outside the folder")
    if not parts or path.endswith("/") or "\0" in path:
        raise UsageError(f"{path!r} is not the name of a file")
    return parts


def open_inside(top: int, folders: list[str], create: bool = True) -> int:
    """Open a folder below `top` without following any link, and make it if need be."""
    fd = os.dup(top)
    try:
        for name in folders:
            parent, fd = fd, _open_child(fd, name, create)
            os.close(parent)
    except BaseException:
        os.close(fd)
        raise
    return fd


def sync_inside(top: int, folders: Iterable[tuple[str, ...]]) -> None:
    """Sync folders below `top`, and all on the way to them: their maker may not have."""
    on_the_way = {parts[:depth] for parts in folders for depth in range(len(parts) + 1)}
    for batch in batched(on_the_way, _OPEN_AT_ONCE):
        fds: list[int] = []
        try:
            for parts in batch:
                fds.append(open_inside(top, list(parts), create=False))
            Disk().sync_all(fds)
        finally:
            for fd in fds:
                os.close(fd)


def sync_above(folder: str) -> None:
    """Sync the folders that lead to this one on its file system, as far as they may be read."""
    path = os.path.realpath(folder)
    while not os.path.ismount(path):
        path = os.path.dirname(path)
        try:
            parent = Descriptor(os.open(path, FOLDER))
        except PermissionError:
            continue
        with parent:
            os.fsync(parent.fd)


def _open_child(parent: int, name: str, create: bool) -> int:
    try:
        return os.open(name, FOLDER | os.O_NOFOLLOW, dir_fd=parent)
    except FileNotFoundError:
        if not create:
            raise
    except OSError as error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            raise OSError(error.errno, f"{name} is a file or a link, not a folder") from None
        raise
    try:
        os.mkdir(name, dir_fd=parent)
    except FileExistsError:
        pass
    os.fsync(parent)
    return _open_child(parent, name, create=False)
