"""What a client uploads: bytes, a file or a stream."""

from __future__ import annotations

import os
import stat

from blobio.blob import CHUNK, SMALL, UNKNOWN_SIZE, Blob
from blobio.errors import SourceChanged, UsageError, WrongDigest
from blobio.hashing import StreamHasher
from blobio.udig import algorithm_of, udig_of
from blobio.unix.disk import FileShrank, read_span

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import IO, Protocol

    class Readable(Protocol):
        def read(self, size: int, /) -> bytes: ...

    Path = str | os.PathLike[str]
    Data = bytes | bytearray | memoryview | os.PathLike[str] | Readable


def open_source(data: Data, name: str) -> Blob:
    """`name` is the udig that the bytes should have, or else the algorithm to name them by."""
    if isinstance(data, bytes | bytearray | memoryview):
        return _whole(bytes(data), name)
    if isinstance(data, os.PathLike):
        return open_file(data, name)
    if not hasattr(data, "read"):
        raise UsageError(
            f"cannot store a {type(data).__name__}: give bytes, a pathlib.Path or a binary stream"
        )
    return _open_stream(data, name, owned=None)


def open_file(path: Path, name: str) -> Blob:
    file = open(path, "rb", buffering=0)  # noqa: SIM115
    try:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode) or status.st_size <= SMALL:
            blob = _open_stream(file, name, owned=file)
            if blob.data is None and stat.S_ISREG(status.st_mode) and status.st_size:
                raise changed(path)
            if blob.data is not None:
                check_unchanged(path, status, os.fstat(file.fileno()))
                file.close()
            return blob
    except BaseException:
        file.close()
        raise
    return FileSource(file, path, status, name)


def changed(path: Path) -> SourceChanged:
    return SourceChanged(f"{os.fspath(path)}: changed while it was being read; try again")


def check_unchanged(path: Path, before: os.stat_result, after: os.stat_result) -> None:
    if stat.S_ISREG(before.st_mode) and _stamp_of(before) != _stamp_of(after):
        raise changed(path)


def _stamp_of(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _check_promised(name: str, actual: str) -> str:
    if ":" in name and name != actual:
        raise WrongDigest(f"{name}: the bytes to send are {actual}")
    return actual


def _whole(data: bytes, name: str) -> Blob:
    return Blob(_check_promised(name, udig_of(algorithm_of(name), data)), len(data), data)


def _open_stream(stream: Readable, name: str, owned: IO[bytes] | None) -> Blob:
    start: list[bytes] = []
    size = 0
    while size <= SMALL:
        chunk = _read(stream, 64 << 10)
        if not chunk:
            return _whole(b"".join(start), name)
        start.append(chunk)
        size += len(chunk)
    return StreamSource(b"".join(start), stream, name, owned)


def _read(stream: Readable, size: int) -> bytes:
    chunk: object = stream.read(size)
    if not isinstance(chunk, bytes | bytearray):
        raise UsageError("the stream must be blocking, and opened in binary mode")
    return bytes(chunk)


class Source(Blob):
    """A large upload. Its `udig` is empty until `identify` or one pass of `chunks` is done."""

    def __init__(self, size: int, name: str) -> None:
        super().__init__("", size, None)
        self.name = name
        self.on_progress: Callable[[int], object] | None = None

    def identify(self) -> None:
        """Learn the udig and the size, and stay readable."""
        raise NotImplementedError

    def _hashed(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        hasher = StreamHasher(algorithm_of(self.name))
        try:
            for chunk in chunks:
                hasher.update(chunk)
                yield chunk
            self.udig, self.size = _check_promised(self.name, hasher.udig()), hasher.size
        finally:
            hasher.close()

    def _reported(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            yield chunk
            if self.on_progress:
                self.on_progress(len(chunk))


class FileSource(Source):
    def __init__(self, file: IO[bytes], path: Path, status: os.stat_result, name: str) -> None:
        super().__init__(status.st_size, name)
        self._file = file
        self._path = path
        self._status = status

    def identify(self) -> None:
        if not self.udig:
            for _ in self._hashed(self._read()):
                pass

    def chunks(self) -> Iterator[bytes]:
        return self._reported(self._read() if self.udig else self._hashed(self._read()))

    def _read(self) -> Iterator[bytes]:
        fd, left = self._file.fileno(), self.size
        try:
            for chunk in read_span(fd, 0, self.size):
                if not (left := left - len(chunk)):  # before the end goes, so nothing is stored
                    check_unchanged(self._path, self._status, os.fstat(fd))
                yield chunk
        except FileShrank:
            raise changed(self._path) from None

    def close(self) -> None:
        self._file.close()


class StreamSource(Source):
    """Read once. If the udig is needed first, the bytes wait in a temporary file."""

    def __init__(self, start: bytes, stream: Readable, name: str, owned: IO[bytes] | None) -> None:
        super().__init__(UNKNOWN_SIZE, name)
        self._start = start
        self._stream = stream
        self._owned = owned
        self._copy: IO[bytes] | None = None

    def identify(self) -> None:
        if not self.udig:
            import tempfile

            self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            self._copy.writelines(self._hashed(self._read()))

    def chunks(self) -> Iterator[bytes]:
        if (copy := self._copy) is None:
            return self._reported(self._hashed(self._read()))
        copy.seek(0)
        return self._reported(iter(lambda: copy.read(CHUNK), b""))

    def _read(self) -> Iterator[bytes]:
        yield self._start
        while chunk := _read(self._stream, CHUNK):
            yield chunk

    def close(self) -> None:
        for file in (self._copy, self._owned):
            if file:
                file.close()


def identify(blob: Blob) -> str:
    if isinstance(blob, Source):
        blob.identify()
    return blob.udig


def name_of(blob: Blob) -> str:
    """Return the udig if it is known or promised, else the algorithm."""
    return blob.udig or (blob.name if isinstance(blob, Source) else "")
