"""Encrypted segments on their way out.

They wait here, past a few megabytes in a temporary file, so that a slow pipe keeps no server
waiting and so that a share that one server refuses can be made again for another.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from blobio.blob import CHUNK, Closing
from blobio.errors import TooLarge, UsageError
from blobio.files.source import check_unchanged
from blobio.slots import hashes
from blobio.slots.caps import SDMF
from blobio.slots.keys import crypt
from blobio.slots.layout import LARGEST_SEGMENT, SALT_SIZE, Shape
from blobio.slots.reader import Segment

if TYPE_CHECKING:
    from blobio.files.source import Data, Readable

Chunk = bytes | memoryview

_IN_MEMORY = 4 << 20
_LENGTH_SIZE = 4


def chunks_of(data: Data) -> Iterator[Chunk]:
    if isinstance(data, bytes | bytearray | memoryview):
        view = memoryview(data)
        return iter([view.cast("B") if view.c_contiguous and view.nbytes else bytes(view)])
    if isinstance(data, os.PathLike):
        return _file_chunks(data)
    if not hasattr(data, "read"):
        raise UsageError(
            f"a slot holds bytes, a pathlib.Path's file or a stream, not a {type(data).__name__}"
        )
    return _stream_chunks(data)


def _file_chunks(path: os.PathLike[str]) -> Iterator[bytes]:
    with open(path, "rb", buffering=0) as file:
        before = os.fstat(file.fileno())
        yield from _stream_chunks(file)
        check_unchanged(path, before, os.fstat(file.fileno()))


def _stream_chunks(stream: Readable) -> Iterator[bytes]:
    while (chunk := stream.read(CHUNK)) != b"":
        if not isinstance(chunk, bytes | bytearray):
            raise UsageError("a slot's stream must be blocking and binary")
        yield bytes(chunk)


def _recut(chunks: Iterable[Chunk], size: int) -> Iterator[Chunk]:
    """Yield pieces of this size, and then what is left."""
    held: list[memoryview] = []
    room = size
    for chunk in chunks:
        view = memoryview(chunk)
        while len(view) >= room:
            yield b"".join([*held, view[:room]]) if held else view[:room]
            held, view, room = [], view[room:], size
        if view:
            held.append(view)
            room -= len(view)
    if held:
        yield b"".join(held)


class SegmentBuffer(Closing):
    def __init__(self, source: Data | None = None) -> None:
        """A `source` of bytes cannot change or go away, so it is encrypted only as it is sent."""
        self.size = self.count = 0
        self._can_defer = isinstance(source, bytes)
        self._deferred: list[tuple[bytes, bytes, Chunk]] = []
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def extend(self, segments: Iterable[Segment]) -> None:
        for salt, ciphertext in segments:
            self._file.write(salt + len(ciphertext).to_bytes(_LENGTH_SIZE))
            self._file.write(ciphertext)
            self.size += len(ciphertext)
            self.count += 1

    def encrypt(self, chunks: Iterable[Chunk], shape: Shape, read_key: bytes) -> None:
        """Add plaintext that begins at the start of a segment."""
        is_single = shape.format == SDMF
        for plain in _recut(chunks, LARGEST_SEGMENT + 1 if is_single else shape.segment_size):
            if is_single and len(plain) > LARGEST_SEGMENT:
                raise TooLarge(f"an SDMF slot holds at most {LARGEST_SEGMENT} bytes; use MDMF")
            salt = os.urandom(SALT_SIZE)
            key = hashes.data_key(salt, read_key)
            if self._can_defer:
                self._deferred.append((salt, key, plain))
                self.size += len(plain)
                self.count += 1
            else:
                self.extend([(salt, crypt(key, plain))])

    def __iter__(self) -> Iterator[Segment]:
        self._file.seek(0)
        while head := self._file.read(SALT_SIZE + _LENGTH_SIZE):
            yield head[:SALT_SIZE], self._file.read(int.from_bytes(head[SALT_SIZE:]))
        for salt, key, plain in self._deferred:
            yield salt, crypt(key, plain)

    def close(self) -> None:
        self._file.close()
