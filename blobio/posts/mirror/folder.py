"""Mirroring into a folder. No link is ever followed below it, so nothing leads outside."""

from __future__ import annotations

import errno
import os
import posixpath
import stat
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from blobio.errors import BlobioError
from blobio.files.folders import open_inside
from blobio.files.output import Draft
from blobio.posts.fetch.base import Chunks, Span, read_up_to
from blobio.posts.fetch.local import read_inside
from blobio.posts.message import Malformed, parse_stamp
from blobio.posts.mirror.checks import matches
from blobio.posts.mirror.job import Job
from blobio.posts.mirror.staging import StagedFile
from blobio.posts.mirror.target import Target
from blobio.posts.parse import safe_path
from blobio.posts.post import PRIVATE_PREFIX, Post
from blobio.unix.disk import FOLDER, Descriptor, Disk

_DEEPEST_BASE = 32  # how many folders a poster may have above the path that it announces


class _Folders(ExitStack):
    """The folders that one commit has changed, open until they are synced."""

    def __init__(self, top: int) -> None:
        super().__init__()
        self._top = top
        self._open: dict[str, int] = {}
        self.fds: list[int] = []

    def parent_of(self, path: str, create: bool = True) -> tuple[int, str]:
        folder, _, name = path.rpartition("/")
        if folder not in self._open:
            fd = open_inside(self._top, folder.split("/") if folder else [], create)
            self._open[folder] = self.enter_context(Descriptor(fd)).fd
            self.fds.append(fd)
        return self._open[folder], name

    def remove_if_empty(self, path: str) -> None:
        parent, name = self.parent_of(path)
        try:
            os.rmdir(name, dir_fd=parent)
        except OSError as error:
            if error.errno != errno.ENOTEMPTY:
                raise
        else:
            self._open.pop(path, None)


class FolderTarget(Target):
    def __init__(self, path: str, owner: str, keeps_removed: bool) -> None:
        self._disk = Disk()
        self._disk.make_folders(path)
        self._top = Descriptor(os.open(path, FOLDER))
        self._path = path
        self._keeps_removed = keeps_removed
        self._umask = os.umask(0o077)
        os.umask(self._umask)
        self.staging = f"{path}/{PRIVATE_PREFIX}{owner}"

    def close(self) -> None:
        self._top.close()

    def place_of(self, post: Post) -> str:
        if post.link:
            _check_link(post)
        return post.path

    def former_places(self, post: Post) -> list[str]:
        if not (old := post.text("oldname")):
            return []
        if old.startswith("/"):  # the poster's own path: only a sum can tell which tail is ours
            names = old.split("/") if post.sum.covers_content else []
            guesses = ["/".join(names[start:]) for start in range(1, len(names))][:_DEEPEST_BASE]
        else:
            guesses = [posixpath.normpath(posixpath.join(posixpath.dirname(post.path), old)), old]
        places = []
        for guess in guesses:
            try:
                places.append(safe_path(guess))
            except Malformed:
                pass
        return [place for place in places if place != post.path]

    def holds(self, job: Job) -> bool:
        post = job.post
        if "oldname" in post.headers:
            former = (place for place in self.former_places(post) if self._is_like(post, place))
            if old := next(former, ""):
                job.copies.insert(0, old)
                job.moved_from = "" if self._keeps_removed else old
        # Most files are new, and this is the cheap way to learn it.
        if not (post.sum.covers_content and os.access(post.path, os.F_OK, dir_fd=self._top.fd)):
            return False
        if is_here := self._is_like(post, post.path):
            job.location = post.path
        return is_here

    def _is_like(self, post: Post, path: str) -> bool:
        try:
            size = os.stat(path, dir_fd=self._top.fd, follow_symlinks=False).st_size
            return post.size in (size, None) and matches(post, self.read(path, None))
        except (BlobioError, OSError):
            return False

    def read(self, location: str, span: Span) -> Chunks:
        return read_inside(self._top.fd, location, span)

    def stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        job.staged = staged = StagedFile(self.staging, chunks)
        self._set_attributes(staged.fd, job.post)
        staged.sync_if_large()

    def _set_attributes(self, fd: int, post: Post) -> None:
        try:
            if text := post.text("mode"):
                mode = int(text, 8) & 0o777 & ~self._umask | 0o600
                if mode != 0o666 & ~self._umask:
                    os.fchmod(fd, mode)
            if text := post.text("mtime"):
                os.utime(fd, ns=(parse_stamp(text),) * 2)
        except (Malformed, ValueError, OverflowError, PermissionError):  # they are only advice
            pass

    def commit(self, jobs: Sequence[Job]) -> None:
        """Two rounds of syncs serve the whole batch: the data, and then its names."""
        with _Folders(self._top.fd) as folders:
            self._disk.sync_all([j.staged.fd for j in jobs if isinstance(j.staged, StagedFile)])
            for job in jobs:
                try:
                    self._apply(job, folders)
                    job.location = job.post.path
                except OSError as error:
                    error.filename = f"{self._path}/{job.post.path}"
                    job.failure = error
                except UnicodeError:
                    job.failure = Malformed("the name needs a UTF-8 locale")
            self._disk.sync_all(folders.fds)

    def _apply(self, job: Job, folders: _Folders) -> None:
        post = job.post
        if post.is_removal:
            if not _remove(post.path, folders) and post.alternative:
                _remove(post.alternative.path, folders)
            return
        parent, name = folders.parent_of(post.path)
        if post.link:
            draft = f"{PRIVATE_PREFIX}{os.urandom(8).hex()}"
            os.symlink(post.link, draft, dir_fd=parent)
            try:
                os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
            except OSError:
                os.unlink(draft, dir_fd=parent)
                raise
        elif not post.has_content:
            folders.parent_of(f"{post.path}/")
        elif isinstance(job.staged, StagedFile):
            self._publish(job.staged, post, folders)
        if job.moved_from:
            _remove(job.moved_from, folders)

    def _publish(self, staged: StagedFile, post: Post, folders: _Folders) -> None:
        parent, name = folders.parent_of(post.path)
        try:
            staged.move(name, parent)
        except IsADirectoryError:
            folders.remove_if_empty(post.path)
            staged.move(name, parent)
        except OSError as error:
            if error.errno != errno.EXDEV:  # another file system is mounted below the folder
                raise
            with open(staged.path, "rb") as source, Draft(os.dup(parent), name) as draft:
                for chunk in read_up_to(source.read, None):
                    draft.write(chunk)
                self._set_attributes(draft.fd, post)
                os.fsync(draft.fd)
                draft.publish()


def _remove(path: str, folders: _Folders) -> bool:
    """Remove a file, a link or an empty folder. Return whether there was anything."""
    try:
        parent, name = folders.parent_of(path, create=False)
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            raise
        return False
    if stat.S_ISDIR(status.st_mode):
        folders.remove_if_empty(path)
    else:
        os.unlink(name, dir_fd=parent)
    return True


def _check_link(post: Post) -> None:
    """Whoever serves the folder may follow its links. A `..` after a link could lead anywhere."""
    names = [name for name in post.link.split("/") if name not in ("", ".")]
    ups = names.count("..")
    is_inside = names[:ups] == [".."] * ups and ups <= post.path.count("/")
    if not is_inside or post.link.startswith("/") or "\0" in post.link:
        raise Malformed("the link could lead outside the folder")
