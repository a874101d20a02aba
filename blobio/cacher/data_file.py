"""Reading values from a data file, each checked against its entry."""

from __future__ import annotations

import mmap
import os
import weakref
from collections.abc import Callable, Generator, Iterator

from blobio.blob import SMALL, Blob
from blobio.cacher.packets import UNCHECKED, Fields, checksum, generation_folder, version_of
from blobio.crc import crc32
from blobio.errors import Corrupt
from blobio.unix.disk import read_span

_MAP_FROM = 64 << 10

# A mapping costs a descriptor, so the views of a file share one. It goes with the last of them.
_mappings: weakref.WeakValueDictionary[tuple[int, int], mmap.mmap] = weakref.WeakValueDictionary()
_open_files: weakref.WeakSet[DataFile] = weakref.WeakSet()


def _close_inherited() -> None:
    """The threads that were reading are not in the child, and would never let go."""
    for file in list(_open_files):
        file.close()


os.register_at_fork(after_in_child=_close_inherited)


def checked_chunks(fd: int, entry: Fields) -> Generator[bytes]:
    """Yield a value. If it is cut, unreadable or changed, raise in place of the last chunk."""
    key, _, begin, end, expected, _ = entry
    actual, held = checksum(key), b""
    try:
        for chunk in read_span(fd, begin, end):
            if held:
                yield held
            actual, held = crc32(chunk, actual), chunk
    except OSError as error:
        raise Corrupt(f"the cached value cannot be read: {error.strerror}") from None
    if expected not in (actual, UNCHECKED):
        raise Corrupt("the cached value is damaged")
    yield held


def is_sound(fd: int, entry: Fields, progress: Callable[[], None]) -> bool:
    try:
        for _ in checked_chunks(fd, entry):
            progress()
    except Corrupt:
        return False
    return True


class DataFile:
    """One generation's bcdb_data, open for as long as this lives.

    For a damaged value, each way of reading returns None and adds the key to `damaged`.
    """

    fd = -1

    def __init__(self, root: str, generation: int, damaged: list[bytes]) -> None:
        self.generation = generation
        self._damaged = damaged
        self.fd = os.open(f"{generation_folder(root, generation)}/bcdb_data", os.O_RDONLY)
        _open_files.add(self)

    def close(self) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            os.close(fd)

    __del__ = close

    def read(self, entry: Fields) -> bytes | None:
        key, _, begin, end, expected, _ = entry
        try:
            data = os.pread(self.fd, end - begin, begin)
            if crc32(data, crc32(key)) == expected or (
                expected == UNCHECKED and len(data) == end - begin
            ):
                return data
            return b"".join(checked_chunks(self.fd, entry))  # one read gives at most 2 GiB
        except (OSError, Corrupt):
            self._damaged.append(key)
            return None

    def view(self, entry: Fields) -> memoryview | None:
        _, _, begin, end, _, _ = entry
        if end - begin < _MAP_FROM:
            data = self.read(entry)
            return None if data is None else memoryview(data)
        if not self._passes(entry, lambda: None):
            return None
        status = os.fstat(self.fd)
        mapping = _mappings.get(name := (status.st_dev, status.st_ino))
        if mapping is None or end > len(mapping):
            mapping = _mappings[name] = mmap.mmap(self.fd, 0, prot=mmap.PROT_READ)
        return memoryview(mapping)[begin:end]

    def open(self, entry: Fields, progress: Callable[[], None]) -> Found | None:
        _, _, begin, end, _, _ = entry
        if end - begin > SMALL:
            return Found(entry, None, self) if self._passes(entry, progress) else None
        data = self.read(entry)
        return None if data is None else Found(entry, data, None)

    def _passes(self, entry: Fields, progress: Callable[[], None]) -> bool:
        if is_sound(self.fd, entry, progress):
            return True
        self._damaged.append(entry[0])
        return False


class Found(Blob):
    """A value that has passed its check. A large one is checked again as it streams."""

    __slots__ = ("_entry", "_file", "entry_time")

    def __init__(self, entry: Fields, data: bytes | None, file: DataFile | None) -> None:
        super().__init__("", entry[3] - entry[2], data)
        self.entry_time = entry[1]
        self._entry = entry
        self._file = file

    @property
    def tag(self) -> str:
        """It changes when the value does, and so can serve as an ETag."""
        return version_of(self._entry).hex()

    def chunks(self) -> Iterator[bytes]:
        file = self._file
        yield from checked_chunks(file.fd, self._entry) if file else super().chunks()

    def close(self) -> None:
        self._file = None
