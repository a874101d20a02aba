"""Hashing of a stream, overlapped with the caller's network and disk work."""

from __future__ import annotations

import _thread

from blobio.udig import new_hasher

# Below these sizes a hand-over to another thread costs more than it saves.
_THREAD_AFTER = 4 << 20
_THREAD_CHUNK = 64 << 10


class StreamHasher:
    """Once a stream proves long, hashes each chunk on a second thread, one chunk behind.

    Call `close` when done: it ends the thread.
    """

    def __init__(self, algorithm: str) -> None:
        self.algorithm = algorithm
        self.size = 0
        self._hasher = new_hasher(algorithm)
        self._threaded = False
        self._udig = ""

    def update(self, chunk: bytes) -> None:
        self.size += len(chunk)
        self._udig = ""
        if self.size > _THREAD_AFTER and len(chunk) >= _THREAD_CHUNK and self._start():
            self._idle.acquire()
            self._chunk: bytes | None = chunk
            self._offered.release()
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
            # The timeout covers an interrupt that fell between `update`'s two lock calls.
            if self._idle.acquire(timeout=5):
                self._chunk = None
                self._offered.release()

    def _catch_up(self) -> None:
        if self._threaded:
            with self._idle:
                pass

    def _start(self) -> bool:
        if not self._threaded:
            self._idle, self._offered = _thread.allocate_lock(), _thread.allocate_lock()
            self._offered.acquire()
            try:
                _thread.start_new_thread(self._run, (self._offered, self._idle))
            except RuntimeError:  # out of threads: hash in line
                return False
            self._threaded = True
        return True

    def _run(self, offered: _thread.LockType, idle: _thread.LockType) -> None:
        while offered.acquire() and self._chunk is not None:
            self._hasher.update(self._chunk)
            idle.release()
