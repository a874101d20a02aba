"""One all-or-nothing change to the containers of a slot."""

from __future__ import annotations

import os

from blobio.blob import Closing
from blobio.errors import BlobioError, describe
from blobio.slots.storage import journal
from blobio.slots.storage.container import DATA_AT
from blobio.slots.storage.journal import Journal, ScratchFile
from blobio.slots.storage.usage import Ledger, plus, usage_of
from blobio.unix.disk import Descriptor, read_span

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from blobio.root import Root
    from blobio.slots.storage.container import Container
    from blobio.slots.storage.share_folder import ShareFolder


class Transaction(Closing):
    """Gathers bytes with no lock held, so that a slow client keeps nobody waiting.

    A share that is replaced whole is built in a file of its own and renamed, so its bytes are
    written once. Anything else goes through the journal.
    """

    def __init__(self, root: Root, beat: Callable[[], None] = lambda: None) -> None:
        self._root = root
        self._beat = beat
        self._journal: Journal | None = None
        self._staged: dict[int, ScratchFile] = {}
        self._sizes: dict[int, int] = {}  # of the files that change, as they will be; 0 if deleted

    @property
    def journal(self) -> Journal:
        if self._journal is None:
            self._journal = Journal(self._root.tree.scratch)
        return self._journal

    def stage(self, number: int) -> None:
        """Begin a share afresh."""
        self._staged[number] = ScratchFile(self._root.tree.scratch)

    def import_file(self, number: int, fd: int, size: int) -> None:
        """Replace a container with another root's, as it is."""
        self.stage(number)
        at, self._sizes[number] = 0, size
        for chunk in self._watched(read_span(fd, 0, size)):
            self._staged[number].write_at(at, chunk)
            at += len(chunk)

    def is_staged(self, number: int) -> bool:
        return number in self._staged

    def require_space(self, size: int) -> None:
        self._root.space.require(size)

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
            self._beat()
            if self._root.space.floor:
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
        self._sizes[number] = max(container.tail_at + len(tail), container.file_size)
        if staged := self._staged.get(number):
            staged.write_at(0, head)
            staged.write_at(container.tail_at, tail)
        else:
            self.journal.add(journal.WRITE, number, 0, len(head), [head])
            self.journal.add(journal.WRITE, number, container.tail_at, len(tail), [tail])

    def delete(self, number: int) -> None:
        self.journal.add(journal.DELETE, number)
        self._sizes[number] = 0

    def commit(self, folder: ShareFolder, quota: int = 0) -> None:
        """Return once the change is made and durable. An error of errno 28 means no change."""
        old = {number: container.file_size for number, container in folder.containers.items()}
        new = [size for n, size in (old | self._sizes).items() if size or n not in self._sizes]
        change, ledger = plus(usage_of(new), usage_of(old.values()), -1), Ledger(self._root)
        ledger.add(change, quota)
        try:
            self._prepare(folder, old)
        except BaseException:
            ledger.add(plus((0, 0, 0), change, -1))
            raise
        try:
            folder.sync()
            if self._journal:
                folder.replay()
        except OSError as error:
            raise BlobioError(
                f"the change is committed, but unfinished: {describe(error)}"
            ) from None

    def _prepare(self, folder: ShareFolder, old: dict[int, int]) -> None:
        """Its last rename is the commit."""
        disk = self._root.disk
        if self._journal is None and len(self._staged) <= 1:
            for number, staged in self._staged.items():
                disk.sync_all([staged.fd])
                staged.move(f"{folder.path}/{number}")
            return
        self._reserve(folder, old)
        for number in self._staged:
            self.journal.add(journal.INSTALL, number)
        for file in (*self._staged.values(), self.journal):
            disk.sync_all([file.fd])
            folder.progress()
        for number, staged in self._staged.items():
            staged.move(f"{folder.path}/{number}{journal.STAGED}")
        if self._staged:
            folder.sync()
        self.journal.move(f"{folder.path}/{journal.NAME}")

    def _reserve(self, folder: ShareFolder, old: dict[int, int]) -> None:
        """Meet a full disk or a read-only file now: past the commit there is no way back.

        Only what will be written gets blocks. A gap stays a hole.
        """
        patched = {n: size for n, size in self._sizes.items() if size and n not in self._staged}
        if growth := sum(size - old[number] for number, size in patched.items()):
            self.require_space(growth)
        opened: dict[int, Descriptor] = {}
        try:
            for number in patched:
                opened[number] = Descriptor(os.open(f"{folder.path}/{number}", os.O_WRONLY))
            for number, offset, length in self.journal.spans():
                if length and (file := opened.get(number) or self._staged.get(number)):
                    os.posix_fallocate(file.fd, offset, length)
        except OSError:
            for number, file in opened.items():
                os.ftruncate(file.fd, old[number])
            raise
        finally:
            for file in opened.values():
                file.close()

    def close(self) -> None:
        for file in (*self._staged.values(), self._journal):
            if file:
                file.close()
