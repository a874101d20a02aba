"""Mirroring into a folder. No link is ever followed below it, so nothing leads outside."""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress

from blobio.errors import BlobioError
from blobio.files.folders import open_inside
from blobio.files.output import Draft
from blobio.posts import sums
from blobio.posts.fetch.base import Chunks, Span, read_up_to
from blobio.posts.fetch.local import read_inside
from blobio.posts.message import Malformed
from blobio.posts.mirror.attributes import mode_of, set_attributes, set_mode, set_time, time_of
from blobio.posts.mirror.checks import matches
from blobio.posts.mirror.job import Job
from blobio.posts.mirror.staging import StagedFile
from blobio.posts.mirror.target import Target
from blobio.posts.post import PRIVATE_PREFIX, Post
from blobio.unix.disk import FOLDER, Descriptor, Disk, still_names

_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class _Changes(ExitStack):
    """What one commit has changed, open until it is synced."""

    def __init__(self, top: int) -> None:
        super().__init__()
        self._top = top
        self._folders: dict[str, int] = {}
        self.fds: list[int] = []

    def hold(self, fd: int) -> int:
        self.fds.append(self.enter_context(Descriptor(fd)).fd)
        return fd

    def folder(self, path: str, create: bool = True) -> int:
        if path not in self._folders:
            names = path.split("/") if path else []
            self._folders[path] = self.hold(open_inside(self._top, names, create))
        return self._folders[path]

    def parent_of(self, path: str, create: bool = True) -> tuple[int, str]:
        folder, _, name = path.rpartition("/")
        return self.folder(folder, create), name

    def kind_of(self, path: str) -> int:
        """Return the type of what is at a path, or 0."""
        try:
            parent, name = self.parent_of(path, create=False)
            return stat.S_IFMT(os.lstat(name, dir_fd=parent).st_mode)
        except OSError as error:
            if error.errno not in _ABSENT:
                raise
            return 0

    def remove(self, path: str) -> bool:
        """Remove a file, a link or an empty folder. Return whether there was anything."""
        if kind := self.kind_of(path):
            parent, name = self.parent_of(path)
            (os.rmdir if kind == stat.S_IFDIR else os.unlink)(name, dir_fd=parent)
            self._folders.pop(path, None)
        return bool(kind)

    def make_way_for_folder(self, path: str) -> None:
        if self.kind_of(path) != stat.S_IFDIR:
            self.remove(path)


class FolderTarget(Target):
    """`home` is the folder, at or below `path`, that is to hold the unfinished downloads."""

    has_folders = True

    def __init__(self, path: str, home: str, owner: str, say: Callable[[str], None]) -> None:
        self._disk = Disk()
        self._disk.make_folders(home)
        self._top = Descriptor(os.open(path, FOLDER))
        self._path = path
        self._say = say
        self.staging = f"{home}/{PRIVATE_PREFIX}{owner}"

    def close(self) -> None:
        self._top.close()

    def place_of(self, post: Post) -> str:
        if post.link:
            _check_link(post)
        return post.path

    def full_name(self, location: str) -> str:
        return os.path.join(self._path, location)

    def inspect(self, place: str) -> tuple[os.stat_result | None, str]:
        *folders, name = place.split("/")
        try:
            with Descriptor(open_inside(self._top.fd, folders, create=False)) as parent:
                status = os.lstat(name, dir_fd=parent.fd)
                is_link = stat.S_ISLNK(status.st_mode)
                return status, os.readlink(name, dir_fd=parent.fd) if is_link else ""
        except (OSError, UnicodeError):
            return None, ""

    def holds(self, job: Job) -> bool:
        post = job.post
        # Most files are new, and this is the cheap way to learn it.
        if not os.access(post.path, os.F_OK, dir_fd=self._top.fd):
            return False
        status, _ = self.inspect(post.path)
        if not (status and stat.S_ISREG(status.st_mode) and post.size in (status.st_size, None)):
            return False
        if not post.sum.covers_content:
            return _seems_current(job, status)
        try:
            return matches(post, self.read(post.path, None))
        except (BlobioError, OSError):
            return False

    def read(self, location: str, span: Span) -> Chunks:
        return read_inside(self._top.fd, location, span)

    def stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        job.staged = staged = StagedFile(self.staging, chunks)
        set_attributes(staged.fd, job.post)
        staged.sync_if_large()

    def commit(self, jobs: Sequence[Job], folder_times: dict[str, str]) -> None:
        """Two rounds of syncs serve the whole batch: the data, and then its names."""
        if not still_names(self._path, self._top.fd):  # someone has removed or replaced the folder
            self._disk.make_folders(self._path)
            with Descriptor(os.open(self._path, FOLDER)) as top:
                os.dup2(top.fd, self._top.fd, inheritable=False)
        with _Changes(self._top.fd) as changes:
            self._disk.sync_all([j.staged.fd for j in jobs if isinstance(j.staged, StagedFile)])
            for job in jobs:
                job.location = job.location or job.post.path
                try:
                    self._apply(job, changes)
                except OSError as error:
                    error.filename = self.full_name(job.location)
                    job.failure = error
                except UnicodeError:
                    job.failure = Malformed("the name needs a UTF-8 locale")
                if job.post.is_folder:
                    folder_times[job.location] = job.post.text("mtime")
            for folder, mtime in folder_times.items():
                with suppress(OSError, UnicodeError):
                    fd = changes.folder(folder, create=False)
                    set_time(fd, os.fstat(fd), mtime)
            self._disk.sync_all(changes.fds)

    def _apply(self, job: Job, changes: _Changes) -> None:
        post = job.post
        if post.is_removal:
            job.has_written = changes.remove(job.location)
            return
        if job.obstacle:
            changes.make_way_for_folder(job.obstacle)
        if post.is_folder:
            job.has_written = changes.kind_of(post.path) != stat.S_IFDIR
            changes.make_way_for_folder(post.path)
            self._set_folder_mode(changes.folder(post.path), post)
            return
        parent, name = changes.parent_of(post.path)
        if post.link:
            job.has_written = self.inspect(post.path)[1] != post.link
            if job.has_written:
                _replace(post.path, changes, lambda: _put_link(post.link, name, parent))
            set_time(name, os.lstat(name, dir_fd=parent), post.text("mtime"), parent)
        elif isinstance(staged := job.staged, StagedFile):
            job.has_written = True
            _replace(post.path, changes, lambda: _put_file(staged, post, name, parent))
        else:
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            set_attributes(changes.hold(os.open(name, flags, dir_fd=parent)), post)

    def _set_folder_mode(self, fd: int, post: Post) -> None:
        mode = mode_of(post)
        if mode is not None and mode & 0o700 != 0o700 and os.geteuid():
            self._say(f"{self.full_name(post.path)}: kept writable, so that it can be filled")
            mode |= 0o700
        set_mode(fd, os.fstat(fd), mode)


def _replace(path: str, changes: _Changes, put: Callable[[], None]) -> None:
    try:
        put()
    except IsADirectoryError:
        changes.remove(path)
        put()


def _put_link(target: str, name: str, parent: int) -> None:
    draft = f"{PRIVATE_PREFIX}{os.urandom(8).hex()}"
    os.symlink(target, draft, dir_fd=parent)
    try:
        os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
    except OSError:
        os.unlink(draft, dir_fd=parent)
        raise


def _put_file(staged: StagedFile, post: Post, name: str, parent: int) -> None:
    try:
        staged.move(name, parent)
    except OSError as error:
        if error.errno != errno.EXDEV:  # another file system is mounted below the folder
            raise
        with open(staged.path, "rb") as source, Draft(os.dup(parent), name) as draft:
            for chunk in read_up_to(source.read, None):
                draft.write(chunk)
            set_attributes(draft.fd, post)
            os.fsync(draft.fd)
            draft.publish()


def _seems_current(job: Job, status: os.stat_result) -> bool:
    """Without a sum of the content, go by what was remembered and by the file's time."""
    post, record = job.post, job.record
    if record.fingerprint != post.fingerprint or not (
        post.fingerprint or record.stamp == post.stamp
    ):
        return False
    # A label stands for the data, but a name's sum is the same for every version.
    return post.sum.method == sums.LABEL or time_of(post.text("mtime")) in (
        None,
        status.st_mtime_ns,
    )


def _check_link(post: Post) -> None:
    """Whoever serves the folder may follow its links. A `..` after a link could lead anywhere."""
    names = [name for name in post.link.split("/") if name not in ("", ".")]
    ups = names.count("..")
    is_inside = names[:ups] == [".."] * ups and ups <= post.path.count("/") - post.floor
    if not is_inside or post.link.startswith("/") or "\0" in post.link:
        raise Malformed("the link could lead outside the folder")
