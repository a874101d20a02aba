"""One all-or-nothing change to the containers of a slot."""

from __future__ import annotations

import os

from biod.slots import journal
from biod.slots.container import DATA_AT
from biod.slots.journal import Journal, ScratchFile
from blobio.blob import Closing
from blobio.unix.disk import Descriptor, read_span

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from biod.process.context import Context
    from biod.slots.container import Container
    from biod.slots.share_folder import ShareFolder


class Transaction(Closing):
    """Gathers bytes with no lock held, so that a slow client keeps nobody waiting.

    A share that is replaced whole is built in a file of its own and renamed, so its bytes are
    written once. Anything else goes through the journal.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._journal: Journal | None = None
        self._staged: dict[int, ScratchFile] = {}
        self._patched: dict[int, tuple[int, int]] = {}  # each file's size, and its growth

    @property
    def journal(self) -> Journal:
        if self._journal is None:
            self._journal = Journal(self._context.root.tree.scratch)
        return self._journal

    def stage(self, number: int) -> None:
        """Begin a share afresh."""
        self._staged[number] = ScratchFile(self._context.root.tree.scratch)

    def is_staged(self, number: int) -> bool:
        return number in self._staged

    def require_space(self, size: int) -> None:
        self._context.root.space.require(size)

    def write(self, number: int, offset: int, size: int, data: Iterable[bytes]) -> None:
        at, chunks = DATA_AT + offset, self._watched(data)
        if staged := self._staged.get(number):
            for chunk in chunks:
                staged.write_at(at, chunk)
                at += len(chunk)
        else:
            self.journal.add(journal.WRITE, number, at, size, chunks)

    def _watched(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._context.beat()
            self._context.guard_min_free(len(chunk))
            yield chunk

    def copy(self, number: int, fd: int, source: int, target: int, length: int) -> None:
        self.require_space(length)
        old = self._watched(read_span(fd, DATA_AT + source, DATA_AT + source + length))
        self.journal.add(journal.COPY, number, DATA_AT + target, length, old)

    def extend(self, number: int, container: Container, size: int) -> None:
        """Grow the data. What lay past it, leases or an older version, must not show through."""
        if size > container.size:
            end = DATA_AT + container.size
            if container.file_size > end:
                self.journal.add(journal.ZERO, number, end, container.file_size - end)
            container.size = size
            container.tail_at = max(container.tail_at, DATA_AT + size)

    def save(self, number: int, container: Container) -> None:
        """Store a container's header and leases, after all else that is written to it."""
        head, tail = container.head(), container.tail()
        if staged := self._staged.get(number):
            staged.write_at(0, head)
            staged.write_at(container.tail_at, tail)
        else:
            self.journal.add(journal.WRITE, number, 0, len(head), [head])
            self.journal.add(journal.WRITE, number, container.tail_at, len(tail), [tail])
            growth = max(container.tail_at + len(tail) - container.file_size, 0)
            self._patched[number] = container.file_size, growth

    def create(self, number: int, container: Container) -> None:
        """Make an empty container for writes that are already in the journal."""
        self.stage(number)
        self.require_space(container.tail_at)
        os.posix_fallocate(self._staged[number].fd, 0, container.tail_at)

    def delete(self, number: int) -> None:
        self.journal.add(journal.DELETE, number)

    def commit(self, share_folder: ShareFolder) -> None:
        """Return once the change is made and durable."""
        disk = self._context.root.disk
        if self._journal is None and len(self._staged) <= 1:
            for number, staged in self._staged.items():
                disk.sync_all([staged.fd])
                staged.move(f"{share_folder.path}/{number}")
                share_folder.sync()
            return
        self._reserve(share_folder)
        for number in self._staged:
            self.journal.add(journal.INSTALL, number)
        for file in (*self._staged.values(), self.journal):
            disk.sync_all([file.fd])
            self._context.progress()
        for number, staged in self._staged.items():
            staged.move(f"{share_folder.path}/{number}{journal.STAGED}")
        if self._staged:
            share_folder.sync()
        self.journal.move(f"{share_folder.path}/{journal.NAME}")
        share_folder.sync()
        share_folder.replay()

    def _reserve(self, share_folder: ShareFolder) -> None:
        """Meet a full disk or a read-only file now: past the commit there is no way back."""
        if needed := sum(growth for _, growth in self._patched.values()):
            self.require_space(needed)
        for number, (end, growth) in self._patched.items():
            with Descriptor(os.open(f"{share_folder.path}/{number}", os.O_WRONLY)) as file:
                try:
                    if growth:
                        os.posix_fallocate(file.fd, end, growth)
                except OSError:
                    os.ftruncate(file.fd, end)
                    raise

    def close(self) -> None:
        for file in (*self._staged.values(), self._journal):
            if file:
                file.close()
