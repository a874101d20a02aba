"""Walking a folder that is to be saved, in the order of a snapshot."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence

from blobio.errors import UsageError
from blobio.snapshots.format import FILE, FOLDER, MAX_DEPTH, SYMLINK, Entry
from blobio.snapshots.results import Problem, Report, failed
from blobio.snapshots.scratch import sorted_names
from blobio.unix import disk

_SPECIAL = {stat.S_IFIFO: "a named pipe", stat.S_IFSOCK: "a socket"}

Excuse = Callable[[int, os.stat_result], str]  # why an open folder is left out, if it is


def entry_of(
    name: str, status: os.stat_result, udig: str = "", is_node: bool = False, kind: str = FILE
) -> Entry:
    mode, mtime, size = status.st_mode & 0o7777, status.st_mtime_ns, status.st_size
    fields = name, kind, mode, status.st_uid, status.st_gid, mtime, size, 0, "", udig, is_node
    return tuple.__new__(Entry, fields)  # three times as fast as the constructor


def unreadable(path: str, error: OSError) -> Problem:
    if isinstance(error, FileNotFoundError):
        return Problem(path, "skipped: it vanished during the save")
    return failed(path, error, "not saved")


def exclusion(patterns: Sequence[str], folder: str) -> Callable[[str], bool] | None:
    """Return a test of a path, which for a folder ends in a slash."""
    if not patterns:
        return None
    from pathspec import GitIgnoreSpec

    def anchored(pattern: str) -> str:  # as a shell completes it, it would match nothing
        for start in ("./", f"{os.path.abspath(folder)}/"):
            if pattern.startswith(start):
                return pattern[len(start) - 1 :]
        return pattern

    try:
        return GitIgnoreSpec.from_lines(map(anchored, patterns)).match_file
    except ValueError as error:
        raise UsageError(f"cannot exclude that: {error}") from None


def scan(
    top: int, is_excluded: Callable[[str], bool] | None, excuse: Excuse, report: Report
) -> Iterator[tuple[int, str, str, os.stat_result, Entry | None]]:
    """Yield each depth, path, name and status, and the entry unless it is a file's."""
    stack = [("", os.dup(top), sorted_names(top))]
    try:
        while stack:
            (prefix, folder, names), depth = stack[-1], len(stack)
            for name in names:
                path, entry = prefix + name, None
                try:
                    status = os.lstat(name, dir_fd=folder)
                    kind = stat.S_IFMT(status.st_mode)
                    if is_excluded and is_excluded(path + "/" * (kind == stat.S_IFDIR)):
                        continue
                    if depth > MAX_DEPTH:
                        raise OSError(errno.ELOOP, f"it lies more than {MAX_DEPTH} folders deep")
                    why = ""
                    if kind == stat.S_IFDIR:
                        with disk.Descriptor(_open_folder(folder, name)) as below:
                            if not (why := excuse(below.fd, status)):
                                stack.append((f"{path}/", below.fd, sorted_names(below.fd)))
                                below.fd = -1
                        entry = entry_of(name, status, kind=FOLDER)
                    elif kind == stat.S_IFLNK:
                        target = os.readlink(name, dir_fd=folder)
                        entry = entry_of(name, status, kind=SYMLINK)._replace(size=0, target=target)
                    elif kind != stat.S_IFREG:
                        why = _SPECIAL.get(kind, "a device")
                except OSError as error:
                    if not (is_excluded and is_excluded(path)):
                        report(unreadable(path, error))
                    continue
                if why:
                    report(Problem(path, f"skipped: it is {why}"))
                    continue
                yield depth, path, name, status, entry
                if len(stack) > depth:
                    break
            else:
                os.close(stack.pop()[1])
    finally:
        for _, folder, _ in stack:
            os.close(folder)


def _open_folder(parent: int, name: str) -> int:
    return os.open(name, disk.FOLDER | os.O_NOFOLLOW, dir_fd=parent)
