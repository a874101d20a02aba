"""The redo journal, which makes a change to a slot's files all or nothing.

A journal is written in data/tmp and synced. Its rename into the share folder is the commit. Whoever
finds it there, its writer or the next to lock the folder, replays and removes it. Records hold
final bytes and file offsets, so a replay may be cut short and repeated any number of times.
"""

from __future__ import annotations

import os
import struct

from blobio.blob import CHUNK, Closing
from blobio.errors import BlobioError
from blobio.unix.disk import Descriptor, read_span, remove, write_growing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from blobio.store.scratch import Scratch
    from blobio.unix.disk import Disk

NAME = "journal"
STAGED = ".new"  # ends the name of a whole container that waits for its journal

# Records are replayed kind by kind in this order, and within a kind as they were added.
INSTALL, ZERO, COPY, WRITE, DELETE = range(5)
_PATCHES = ZERO, COPY, WRITE
_RECORD = struct.Struct(">BBQQ")  # kind, share number, file offset, length
_MAGIC = b"blobio slot journal 1\n"


class ScratchFile(Closing):
    """A private file that vanishes, even after a kill, unless it is moved."""

    def __init__(self, scratch: Scratch) -> None:
        self.path, self.fd = scratch.new_file()
        os.fchmod(self.fd, 0o600)  # it will hold a write enabler

    def write_at(self, offset: int, data: bytes) -> None:
        _seek_and_write(self.fd, offset, data)

    def move(self, path: str) -> None:
        os.rename(self.path, path)
        self.path = ""

    def close(self) -> None:
        if self.fd >= 0:
            if self.path:
                remove(self.path)
            os.close(self.fd)
            self.fd = -1


def _seek_and_write(fd: int, offset: int, data: bytes) -> None:
    os.lseek(fd, offset, os.SEEK_SET)
    write_growing(fd, data, offset + len(data))


class Journal(ScratchFile):
    def __init__(self, scratch: Scratch) -> None:
        super().__init__(scratch)
        self._end = 0
        self._append(_MAGIC)

    def _append(self, data: bytes) -> None:
        self._end += len(data)
        write_growing(self.fd, data, self._end)

    def add(
        self, kind: int, number: int, offset: int = 0, length: int = 0, data: Iterable[bytes] = ()
    ) -> None:
        """COPY and WRITE come with their bytes."""
        self._append(_RECORD.pack(kind, number, offset, length))
        for chunk in data:
            self._append(chunk)

    def spans(self) -> Iterator[tuple[int, int, int]]:
        """Yield the share number, offset and length of all that a replay will write."""
        for kind in _PATCHES:
            yield from (record[:3] for record in _records(self.fd, kind))


def _records(fd: int, wanted: int) -> Iterator[tuple[int, int, int, int]]:
    """Yield the share number, offset and length of each record, and where its bytes are."""
    at, end = len(_MAGIC), os.fstat(fd).st_size
    while at < end:
        kind, number, offset, length = _RECORD.unpack(next(read_span(fd, at, at + _RECORD.size)))
        at += _RECORD.size
        if kind == wanted:
            yield number, offset, length, at
        if kind in (COPY, WRITE):
            at += length


def replay(folder: str, disk: Disk, progress: Callable[[], None]) -> None:
    """Carry out the folder's journal. The caller holds the folder's exclusive lock."""
    with Descriptor(os.open(f"{folder}/{NAME}", os.O_RDONLY)) as journal:
        if os.pread(journal.fd, len(_MAGIC), 0) != _MAGIC:
            raise BlobioError("this slot has a journal in a format that this release cannot read")
        installed = [record[0] for record in _records(journal.fd, INSTALL)]
        deleted = [record[0] for record in _records(journal.fd, DELETE)]
        for number in installed:
            if os.path.exists(staged := f"{folder}/{number}{STAGED}"):
                os.rename(staged, f"{folder}/{number}")
        _patch_files(journal.fd, folder, disk, progress)
    for number in deleted:
        remove(f"{folder}/{number}")
    if installed or deleted:
        disk.sync_folder(folder)
    os.unlink(f"{folder}/{NAME}")
    # A journal of writes alone can do no harm by coming back after a power cut, because any
    # later change syncs the folder. One that names files could act on a later change's.
    if installed or deleted:
        disk.sync_folder(folder)


def _patch_files(journal: int, folder: str, disk: Disk, progress: Callable[[], None]) -> None:
    files: dict[int, int] = {}
    try:
        for kind in _PATCHES:
            for number, offset, length, at in _records(journal, kind):
                if number not in files:
                    if not os.path.exists(path := f"{folder}/{number}"):
                        continue  # an earlier replay got as far as deleting it
                    files[number] = os.open(path, os.O_WRONLY)
                for chunk in (
                    _zeros(length) if kind == ZERO else read_span(journal, at, at + length)
                ):
                    _seek_and_write(files[number], offset, chunk)
                    offset += len(chunk)
                    progress()
        disk.sync_all(list(files.values()))
    finally:
        for fd in files.values():
            os.close(fd)


def _zeros(length: int) -> Iterator[bytes]:
    return (bytes(min(CHUNK, length - done)) for done in range(0, length, CHUNK))
