"""The posts that announce files under a base folder."""

from __future__ import annotations

import os
import stat
from dataclasses import dataclass

from blobio.errors import BlobioError, UsageError
from blobio.files.source import changed, check_unchanged
from blobio.posts import sums
from blobio.posts.compose import compose, format_parts
from blobio.posts.message import Message, format_stamp
from blobio.posts.parse import MOST_BLOCKS
from blobio.posts.post import Block
from blobio.unix.disk import Descriptor, FileShrank, read_span


@dataclass
class Poster:
    base_url: str
    base_dir: str  # which the base URL serves
    headers: dict[str, str]
    method: str = sums.SHA512
    rename: str = ""
    block_size: int = 0

    def relative(self, path: str) -> str:
        """Return a file's or folder's path under the base folder."""
        for resolve in (os.path.abspath, os.path.realpath):
            relative = os.path.relpath(resolve(path), resolve(self.base_dir))
            if relative.partition("/")[0] != "..":
                return relative
        raise UsageError(f"{path} is not under the base folder, {self.base_dir}")

    def announce(self, path: str) -> list[Message]:
        """Return a post for the file, or one for each of its blocks."""
        relative, headers = self._identify(path)
        with Descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as file:
            status = os.fstat(file.fd)
            if not stat.S_ISREG(status.st_mode):
                raise UsageError(f"{path}: only a regular file can be announced")
            headers["mtime"] = format_stamp(status.st_mtime_ns)
            headers["mode"] = f"{status.st_mode & 0o777:o}"
            messages = []
            for size, block in self._split(path, status.st_size):
                if self.method in (sums.NONE, sums.NAME):
                    checksum = sums.of_name(self.method, relative)
                else:
                    checksum = self._sum(path, file.fd, block.offset if block else 0, size)
                headers["parts"] = format_parts(size, block)
                messages.append(compose(self.base_url, relative, checksum, headers))
            check_unchanged(path, status, os.fstat(file.fd))
        return messages

    def announce_removal(self, path: str) -> Message:
        relative, headers = self._identify(path)
        return compose(self.base_url, relative, sums.of_name(sums.REMOVAL, relative), headers)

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
