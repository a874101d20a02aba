"""Where a client writes what it downloads."""

from __future__ import annotations

import hashlib
import os
import stat

from blobio.blob import Closing
from blobio.unix.disk import FOLDER, OPEN_FILE, Descriptor, try_lock, write_all, write_growing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Protocol

    class Writable(Protocol):
        def write(self, data: bytes, /) -> object: ...


_PREFIX, _SUFFIX, _DIGITS = ".blobio-", ".part", 16


class Draft(Closing):
    """A file that takes its name only at `publish`. Owns the folder's descriptor.

    Until then it is locked, which tells it from one that a killed process left.
    """

    def __init__(self, folder: int, name: str) -> None:
        self.folder = folder
        self._name = name
        self._size = 0
        try:
            self._draft, self.fd = _create_draft(folder, name)
        except BaseException:
            os.close(folder)
            raise

    def write(self, data: bytes) -> None:
        self._size += len(data)
        write_growing(self.fd, data, self._size)

    def publish(self) -> None:
        try:
            replaced = os.stat(self._name, dir_fd=self.folder, follow_symlinks=False)
            if stat.S_ISREG(replaced.st_mode):  # a private file must not become public
                os.fchmod(self.fd, replaced.st_mode & 0o777)
        except FileNotFoundError:
            pass
        os.rename(self._draft, self._name, src_dir_fd=self.folder, dst_dir_fd=self.folder)
        self._draft = ""

    def close(self) -> None:
        if self.fd >= 0:
            try:
                if self._draft:
                    os.unlink(self._draft, dir_fd=self.folder)
            finally:
                os.close(self.fd)
                os.close(self.folder)
                self.fd = -1


def _create_draft(folder: int, name: str) -> tuple[str, int]:
    """The draft is named after its file, so that a rerun finds the last one without a search."""
    seed = os.fsencode(name)
    while True:
        draft = f"{_PREFIX}{hashlib.sha256(seed).hexdigest()[:_DIGITS]}{_SUFFIX}"
        try:
            fd = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=folder)
        except FileExistsError:
            if not _remove_if_abandoned(folder, draft):
                seed = os.urandom(8)
            continue
        try:
            if try_lock(fd) and os.fstat(fd).st_nlink:
                return draft, fd
        except OSError:  # this file system has no locks, so nothing on it is swept
            return draft, fd
        os.close(fd)  # a sweep came between the two steps


def sweep_drafts(folder: int) -> None:
    """Remove the drafts that no process is writing."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith(_PREFIX) and entry.name.endswith(_SUFFIX):
                digits = entry.name[len(_PREFIX) : -len(_SUFFIX)]
                if len(digits) == _DIGITS and not digits.strip("0123456789abcdef"):
                    _remove_if_abandoned(folder, entry.name)


def _remove_if_abandoned(folder: int, draft: str) -> bool:
    try:
        with Descriptor(os.open(draft, OPEN_FILE, dir_fd=folder)) as file:
            status = os.fstat(file.fd)
            if not (stat.S_ISREG(status.st_mode) and try_lock(file.fd)):
                return False
            if not os.path.samestat(status, os.lstat(draft, dir_fd=folder)):
                return False
            os.unlink(draft, dir_fd=folder)
    except OSError:
        return False
    return True


def save(chunks: Iterable[bytes], target: str | os.PathLike[str] | Writable) -> None:
    """Write to a path, whole or not at all, or to a stream. Sync whatever is a file."""
    if not isinstance(target, str | os.PathLike):
        _save_to_stream(chunks, target)
        return
    path = os.fspath(target)
    try:
        _save_to_path(chunks, path)
    except OSError as error:
        error.filename = path
        raise


def _save_to_path(chunks: Iterable[bytes], path: str) -> None:
    is_special = os.path.exists(path) and not os.path.isfile(path)
    if is_special or path.startswith(("/dev/std", "/dev/fd/")):
        with Descriptor(os.open(path, os.O_WRONLY | os.O_APPEND)) as device:
            for chunk in chunks:
                write_all(device.fd, chunk)
            _sync_if_stored(device.fd)
        return
    folder, name = os.path.split(os.path.realpath(path))
    with Draft(os.open(folder, FOLDER), name) as draft:
        for chunk in chunks:
            draft.write(chunk)
        os.fsync(draft.fd)
        draft.publish()
        os.fsync(draft.folder)


def _save_to_stream(chunks: Iterable[bytes], stream: Writable) -> None:
    for chunk in chunks:
        while isinstance(count := stream.write(chunk), int) and 0 < count < len(chunk):
            chunk = chunk[count:]  # an unbuffered stream may take only a part
    if flush := getattr(stream, "flush", None):
        flush()
    try:
        fd = stream.fileno()  # type: ignore[attr-defined]
    except (AttributeError, OSError, ValueError):
        return
    _sync_if_stored(fd)


def _sync_if_stored(fd: int) -> None:
    mode = os.fstat(fd).st_mode
    if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
        os.fsync(fd)
