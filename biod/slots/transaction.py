"""One all-or-nothing change to the containers of a bucket."""

from __future__ import annotations

import os

from biod.slots import journal
from biod.slots.container import DATA_AT
from biod.slots.journal import Journal, ScratchFile
from blobio.blob import Closing
from blobio.disk import Descriptor, read_span
from blobio.errors import NoSpace

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from biod.site import Site
    from biod.slots.bucket import Bucket
    from biod.slots.container import Container


class Transaction(Closing):
    """Gathers bytes with no lock held, so that a slow client keeps nobody waiting.

    A share that is replaced whole is built in a file of its own and renamed, so its bytes are
    written once. Anything else goes through the journal.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self._journal: Journal | None = None
        self._staged: dict[int, ScratchFile] = {}
        self._patched: dict[int, tuple[int, int]] = {}  # each file's size, and its growth

    @property
    def journal(self) -> Journal:
        if self._journal is None:
            self._journal = Journal(self._site.root.tree.scratch)
        return self._journal

    def stage(self, number: int) -> None:
        """Begin a share afresh."""
        self._staged[number] = ScratchFile(self._site.root.tree.scratch)

    def is_staged(self, number: int) -> bool:
        return number in self._staged

    def require_space(self, size: int) -> None:
        if self._site.root.free_bytes() - size < self._site.config.min_free:
            floor = ": the server is down to its --min-free" if self._site.config.min_free else ""
            raise NoSpace(f"No space left on device{floor}")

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
            self._site.beat()
            if self._site.config.min_free:
                self.require_space(len(chunk))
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

    def commit(self, bucket: Bucket) -> None:
        """Return once the change is made and durable."""
        disk = self._site.root.disk
        if self._journal is None and len(self._staged) <= 1:
            for number, staged in self._staged.items():
                disk.sync_all([staged.fd])
                staged.move(f"{bucket.path}/{number}")
                bucket.sync()
            return
        self._reserve(bucket)
        for number in self._staged:
            self.journal.add(journal.INSTALL, number)
        for file in (*self._staged.values(), self.journal):
            disk.sync_all([file.fd])
            self._site.progress()
        for number, staged in self._staged.items():
            staged.move(f"{bucket.path}/{number}{journal.STAGED}")
        if self._staged:
            bucket.sync()
        self.journal.move(f"{bucket.path}/{journal.NAME}")
        bucket.sync()
        bucket.replay()

    def _reserve(self, bucket: Bucket) -> None:
        """Meet a full disk or a read-only file now: past the commit there is no way back."""
        if needed := sum(growth for _, growth in self._patched.values()):
            self.require_space(needed)
        for number, (end, growth) in self._patched.items():
            with Descriptor(os.open(f"{bucket.path}/{number}", os.O_WRONLY)) as file:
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
