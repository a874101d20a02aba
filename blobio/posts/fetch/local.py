"""Copies from `file:` URLs, below the folders that the operator allows."""

from __future__ import annotations

import os
import stat
from functools import partial
from urllib.parse import unquote

from blobio.errors import NotFound, Refused
from blobio.files.folders import open_inside
from blobio.posts.fetch.base import Chunks, Policy, Session, Span, read_up_to
from blobio.posts.message import Malformed
from blobio.unix.disk import FOLDER, Descriptor


def read_inside(top: int, path: str, span: Span) -> Chunks:
    """Open a regular file below an open folder, following no link, and return its chunks."""
    chunks = _open_and_read(top, path, span)
    next(chunks)
    return chunks


def _open_and_read(top: int, path: str, span: Span) -> Chunks:
    *folders, name = path.split("/")
    with Descriptor(open_inside(top, folders, create=False)) as folder:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        file = Descriptor(os.open(name, flags, dir_fd=folder.fd))
    with file:
        if not stat.S_ISREG(os.fstat(file.fd).st_mode):
            raise Refused(f"{path} is not a regular file")
        yield b""  # from here on, dropping the generator closes the file
        offset, length = span or (0, None)
        os.lseek(file.fd, offset, os.SEEK_SET)
        yield from read_up_to(partial(os.read, file.fd), length)


class LocalSession(Session):
    def __init__(self, policy: Policy) -> None:
        self._folders = [os.path.realpath(folder) for folder in policy.allowed_folders]

    def read(self, path: str, span: Span) -> Chunks:
        path = unquote(path)
        real = os.path.realpath(path) if path.startswith("/") and "\0" not in path else ""
        for folder in self._folders:
            if real.startswith(os.path.join(folder, "")):
                try:
                    with Descriptor(os.open(folder, FOLDER)) as top:
                        yield from read_inside(top.fd, os.path.relpath(real, folder), span)
                except (FileNotFoundError, NotADirectoryError):
                    raise NotFound("No such file or directory") from None
                return
        raise Malformed("the file is not under a folder of --allow-file")
