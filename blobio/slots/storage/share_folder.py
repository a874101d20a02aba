"""The folder of one slot's containers, locked for the length of one call."""

from __future__ import annotations

import fcntl
import os

from blobio.blob import Closing
from blobio.errors import RootError, TooLarge, UsageError
from blobio.slots import wire
from blobio.slots.hashes import NODE_ID_SIZE
from blobio.slots.storage import journal
from blobio.slots.storage.container import Container
from blobio.unix.disk import (
    FOLDER,
    Descriptor,
    locked,
    names_in,
    remove,
    still_names,
    wait_for_lock,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

    from blobio.root import Root

SHARE_NAMES = {str(number): number for number in range(wire.LAST_SHARE + 1)}


def node_id(root: Root) -> bytes:
    """Return this root's identity, made on first use. It stays behind when shares/ is copied."""
    path = f"{root.path}/data/node-id"
    if not os.path.exists(path):
        root.disk.make_folders(shares := f"{root.path}/data/shares")
        with locked(shares):
            if not os.path.exists(path):
                root.disk.write_file(path, os.urandom(NODE_ID_SIZE).hex().encode() + b"\n")
    with Descriptor(os.open(path, os.O_RDONLY)) as file:
        text = os.read(file.fd, 128).decode("latin-1")
    try:
        return wire.parse_hex(text.strip().lower(), NODE_ID_SIZE)
    except UsageError:
        raise RootError("data/node-id should hold 40 hex digits; restore or remove it") from None


def folder_of(root: str, index: str) -> str:
    return f"{root}/data/shares/{index[:2]}/{index}"


def indexes_in(root: str) -> Iterator[str]:
    for prefix in sorted(names_in(f"{root}/data/shares")):
        for name in sorted(names_in(f"{root}/data/shares/{prefix}")):
            if wire.is_index(name) and name[:2] == prefix:
                yield name


class ShareFolder(Closing):
    """Opening one waits for its lock, and finishes any change that a dead worker committed."""

    def __init__(
        self,
        root: Root,
        index: str,
        writing: bool,
        progress: Callable[[], None] = lambda: None,
        with_leases: bool = False,
    ) -> None:
        self.root = root
        self.progress = progress
        self.path = folder_of(root.path, index)
        self.containers: dict[int, Container] = {}
        self.files: dict[int, int] = {}
        self._writing = writing
        self._folder = Descriptor(-1)
        try:
            for number in sorted(SHARE_NAMES[n] for n in self._enter() if n in SHARE_NAMES):
                self.files[number] = fd = os.open(f"{self.path}/{number}", os.O_RDONLY)
                self.containers[number] = Container.load(fd, writing or with_leases)
        except BaseException:
            self.close()
            raise

    def _enter(self) -> list[str]:
        exclusive = self._writing
        while self._lock(fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH):
            names = os.listdir(self._folder.fd)
            if journal.NAME not in names:
                if self._writing:
                    for name in names:
                        if name.endswith(journal.STAGED):  # its change was never committed
                            remove(f"{self.path}/{name}")
                return names
            if exclusive:
                self.sync()  # its writer may have died before the commit was durable
                self.replay()
            exclusive = True
        return []

    def _lock(self, operation: int) -> bool:
        """Return False if there is no such folder, and no need of one."""
        while True:
            self._folder.close()
            if self._writing:
                self.root.disk.make_folders(self.path)
            try:
                self._folder = Descriptor(os.open(self.path, FOLDER))
            except FileNotFoundError:
                if self._writing:
                    continue
                return False
            wait_for_lock(self._folder.fd, operation, self.progress)
            if still_names(self.path, self._folder.fd):
                return True

    def sync(self) -> None:
        disk = self.root.disk
        disk.sync_all([self._folder.fd])
        if not self.containers:  # whoever made its folders may have died before syncing them
            disk.sync_folder(parent := os.path.dirname(self.path))
            disk.sync_folder(os.path.dirname(parent))

    def replay(self) -> None:
        journal.replay(self.path, self.root.disk, self.carry_on)

    def carry_on(self) -> None:
        """Show progress on a change that is committed, and so must be finished."""
        self.progress()

    def read(self, spans: Iterable[tuple[int, int, int]]) -> list[bytes]:
        """Read each share number, offset and length. A share that is not there reads as empty."""
        places = [
            (self.files[number], *container.clip(offset, length))
            if (container := self.containers.get(number))
            else (-1, 0, 0)
            for number, offset, length in spans
        ]
        if sum(length for _, _, length in places) > wire.MAX_READ:
            raise TooLarge(f"one call may read at most {wire.MAX_READ} bytes")
        return [os.pread(fd, length, at) if length else b"" for fd, at, length in places]

    def close(self) -> None:
        self.unlock()
        while self.files:
            os.close(self.files.popitem()[1])

    def unlock(self) -> None:
        if self._writing and self._folder.fd >= 0:
            try:
                os.rmdir(self.path)
            except OSError:  # it has shares, as it usually does
                pass
        self._folder.close()
