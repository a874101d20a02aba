"""The posts that announce the files, folders and links under a base folder."""

from __future__ import annotations

import errno
import os
import stat
from dataclasses import dataclass

from blobio.errors import BlobioError, UsageError
from blobio.files.source import changed, check_unchanged
from blobio.posts import sums
from blobio.posts.compose import compose, format_parts
from blobio.posts.message import Message, format_stamp
from blobio.posts.parse import MOST_BLOCKS
from blobio.posts.post import BLOCKS_VERSION, Block
from blobio.unix.disk import Descriptor, FileShrank, read_span


def can_announce(status: os.stat_result) -> bool:
    return stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)


@dataclass
class Poster:
    base_url: str
    base_dir: str  # which the base URL serves
    headers: dict[str, str]
    method: str = sums.SHA512
    rename: str = ""
    block_size: int = 0
    dates_folders: bool = False  # only a watcher can keep a folder's time true

    def relative(self, path: str) -> str:
        """Return a file's or folder's path under the base folder."""
        for resolve in (os.path.abspath, os.path.realpath):
            relative = os.path.relpath(resolve(path), resolve(self.base_dir))
            if relative.partition("/")[0] != "..":
                return relative
        raise UsageError(f"{path} is not under the base folder, {self.base_dir}")

    def announce(self, path: str, status: os.stat_result, time_ns: int) -> list[Message]:
        """Return the posts for what `status` describes, or raise SourceChanged."""
        relative, headers = self._identify(path)
        is_folder = stat.S_ISDIR(status.st_mode)
        if self.dates_folders or not is_folder:
            headers["mtime"] = format_stamp(status.st_mtime_ns)
        if stat.S_ISLNK(status.st_mode):
            headers["link"] = _link_target(path)
            parts = [(sums.of_text(sums.LINK, headers["link"]), headers)]
        else:
            headers["mode"] = f"{status.st_mode & 0o777:o}"
            if not is_folder:
                parts = self._describe_file(path, relative, status, headers)
            elif self.rename or relative == ".":  # renamed files have no folders
                return []
            else:
                parts = [(sums.of_name(sums.FOLDER, relative), headers)]
        return [compose(self.base_url, relative, *part, time_ns) for part in parts]

    def announce_removal(self, path: str, is_folder: bool, time_ns: int) -> list[Message]:
        if is_folder and self.rename:
            return []
        relative, headers = self._identify(path)
        checksum = sums.of_name(sums.FOLDER_REMOVAL if is_folder else sums.REMOVAL, relative)
        return [compose(self.base_url, relative, checksum, headers, time_ns)]

    def _describe_file(
        self, path: str, relative: str, status: os.stat_result, headers: dict[str, str]
    ) -> list[tuple[sums.Sum, dict[str, str]]]:
        """Return the sum and the headers of the file, or of each of its blocks."""
        parts = []
        with Descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
            check_unchanged(path, status, os.fstat(file.fd))
            for size, block in self._split(path, status.st_size):
                if self.method in (sums.NONE, sums.NAME):
                    checksum = sums.of_name(self.method, relative)
                else:
                    checksum = self._sum(path, file.fd, block.offset if block else 0, size)
                parts.append((checksum, headers | {"parts": format_parts(size, block)}))
            check_unchanged(path, status, os.fstat(file.fd))
        if len(parts) > 1:  # two versions may have one size and one time
            version = sums.of_text(sums.SHA512, "".join(part[0].value for part in parts)).value
            for _, block_headers in parts:
                block_headers[BLOCKS_VERSION] = version[:32]
        return parts

    def _identify(self, path: str) -> tuple[str, dict[str, str]]:
        relative, headers = self.relative(path), dict(self.headers)
        try:
            relative.encode()
        except UnicodeError:
            raise BlobioError(f"{path}: a post cannot carry a name that is not UTF-8") from None
        if self.rename:  # the folder form is completed here, because it crashes sr3
            name = os.path.basename(relative) if self.rename.endswith("/") else ""
            headers["rename"] = self.rename + name
        return relative, headers

    def _split(self, path: str, size: int) -> list[tuple[int, Block | None]]:
        step = self.block_size
        if not step or size <= step:
            return [(size, None)]
        total = -(-size // step)
        if total > MOST_BLOCKS:
            raise UsageError(f"{path}: over {MOST_BLOCKS} blocks; give a larger --block-size")
        return [(min(step, size - at * step), Block(step, total, at)) for at in range(total)]

    def _sum(self, path: str, fd: int, offset: int, size: int) -> sums.Sum:
        hasher = sums.new_hasher(self.method)
        try:
            for chunk in read_span(fd, offset, offset + size):
                hasher.update(chunk)
        except FileShrank:
            raise changed(path) from None
        return sums.Sum(self.method, hasher.hexdigest().lower())


def _link_target(path: str) -> str:
    try:
        return os.readlink(os.fsencode(path)).decode()
    except UnicodeError:
        raise BlobioError(f"{path}: a post cannot carry a link that is not UTF-8") from None
    except OSError as error:
        raise changed(path) if error.errno == errno.EINVAL else error from None
