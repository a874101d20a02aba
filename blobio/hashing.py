"""Hashing of a stream, overlapped with the caller's network and disk work."""

from __future__ import annotations

import _thread

from blobio.udig import new_hasher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from queue import SimpleQueue

# Below these sizes a hand-over to another thread costs more than it saves.
_THREAD_AFTER = 4 << 20
_THREAD_CHUNK = 64 << 10
_MOST_BEHIND = 4  # with chunks in hand, the thread never sleeps between them


class StreamHasher:
    """Once a stream proves long, hashes its chunks on a second thread, a few behind.

    Call `close` when done: it ends the thread.
    """

    def __init__(self, algorithm: str) -> None:
        self.algorithm = algorithm
        self.size = 0
        self._hasher = new_hasher(algorithm)
        self._threaded = False
        self._behind = 0
        self._udig = ""

    def update(self, chunk: bytes) -> None:
        self.size += len(chunk)
        self._udig = ""
        if self.size > _THREAD_AFTER and len(chunk) >= _THREAD_CHUNK and self._start():
            self._catch_up(_MOST_BEHIND - 1)
            self._chunks.put(chunk)
            self._behind += 1
        else:
            self._catch_up()
            self._hasher.update(chunk)

    def udig(self) -> str:
        """Return the udig of the bytes so far. More may follow."""
        if not self._udig:
            self._catch_up()
            self._udig = f"{self.algorithm}:{self._hasher.hexdigest()}"
        return self._udig

    def close(self) -> None:
        if self._threaded:
            self._threaded = False
            self._chunks.put(b"")

    def _catch_up(self, but_for: int = 0) -> None:
        while self._behind > but_for:
            self._hashed.get()
            self._behind -= 1

    def _start(self) -> bool:
        if not self._threaded:
            from _queue import SimpleQueue  # `queue` would bring `threading`

            self._chunks: SimpleQueue[bytes] = SimpleQueue()
            self._hashed: SimpleQueue[None] = SimpleQueue()
            try:
                _thread.start_new_thread(self._run, (self._chunks, self._hashed))
            except RuntimeError:  # out of threads: hash in line
                return False
            self._threaded = True
        return True

    def _run(self, chunks: SimpleQueue[bytes], hashed: SimpleQueue[None]) -> None:
        while chunk := chunks.get():
            self._hasher.update(chunk)
            hashed.put(None)
