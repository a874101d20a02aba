"""The one way by which bytes enter a store."""

from __future__ import annotations

import os

from blobio.blob import SMALL, Blob, Closing, StreamedBlob
from blobio.errors import WrongDigest
from blobio.hashing import StreamHasher
from blobio.tenure import OWNED
from blobio.udig import udig_of
from blobio.unix.disk import read_span, write_all, write_growing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.errors import Failure
    from blobio.store.scratch import Scratch


class Intake(Closing):
    """Hashes a new blob and holds it: in memory while it is small, then in a scratch file."""

    size = 0
    failure: Failure | None = None
    is_new = False
    tenure = OWNED
    path = ""
    fd = -1
    _held: bytes | bytearray = b""
    _hasher: StreamHasher | None = None  # most blobs come in one piece, and need none
    _known_udig = ""

    def __init__(self, scratch: Scratch, name: str) -> None:
        self._algorithm, colon, _ = name.partition(":")
        self.udig = name if colon else ""
        self._scratch = scratch

    def write(self, chunk: bytes) -> None:
        self._known_udig = ""
        if not self.size and self.fd < 0 and len(chunk) <= SMALL:
            self._held, self.size = bytes(chunk), len(chunk)
            return
        if self._hasher is None:
            self._hasher = StreamHasher(self._algorithm)
            self._hasher.update(self.held())
            self._held = bytearray(self._held)
        self._hasher.update(chunk)
        self.size += len(chunk)
        if self.fd < 0 and self.size <= SMALL:
            self._held += chunk
            return
        self.spill()
        if self._scratch.disk.sync:
            write_growing(self.fd, chunk, self.size)
        else:
            write_all(self.fd, chunk)

    def _actual_udig(self) -> str:
        if self._hasher:
            return self._hasher.udig()
        self._known_udig = self._known_udig or udig_of(self._algorithm, self.held())
        return self._known_udig

    def is_complete(self) -> bool:
        """Do the bytes so far match the udig? In the old dialects nothing else marks the end."""
        return self._actual_udig() == self.udig

    def seal(self) -> None:
        """Check the digest, or learn it. No store places an intake that has not passed here."""
        actual = self._actual_udig()
        if self.udig and self.udig != actual:
            raise WrongDigest(f"{self.udig}: the {self.size} bytes sent are {actual}")
        self.udig = actual

    def held(self) -> bytes:
        """Return the bytes of a small blob."""
        return bytes(self._held) if self.fd < 0 else os.pread(self.fd, self.size, 0)

    def blob(self) -> Blob:
        """Return the sealed bytes, to be read before they are placed."""
        if self.fd < 0:
            return Blob(self.udig, self.size, bytes(self._held))
        return StreamedBlob(self.udig, self.size, read_span(self.fd, 0, self.size), lambda: None)

    def spill(self) -> None:
        """Make sure that the bytes are in the file at `path`."""
        if self.fd < 0:
            self.path, self.fd = self._scratch.new_file()
            write_all(self.fd, self._held)
            self._held = b""

    def move_to(self, path: str) -> None:
        os.rename(self.path, path)
        self.path = ""
        self.is_new = True
        self.close()

    def close(self) -> None:
        if self._hasher:
            self._hasher.close()
        if self.path:
            try:
                os.unlink(self.path)
            except OSError:  # a sweep will have it
                pass
            self.path = ""
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1
