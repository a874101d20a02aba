"""Filling a miss from the upstream, once however many processes want the blob.

Whoever locks data/tmp/fill-UDIG fetches. For a large blob it writes the size and the name of the
growing file there, and a thread does the fetch, so that no slow client holds up the others. Every
client, the fetcher's own too, reads that file as it grows.
"""

from __future__ import annotations

import _thread
import fcntl
import os
import resource
import time

from blobio.blob import CHUNK, SMALL, Blob, StreamedBlob, verified
from blobio.errors import BlobioError, Refused, Unavailable, VerificationError, as_refusal
from blobio.tiers.gathered import MOST_GATHERED
from blobio.unix.disk import Descriptor, remove, still_names, try_lock
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import Protocol

    from blobio.store.base import Observer
    from blobio.store.intake import Intake
    from blobio.tiers.clean import CleanCopies
    from blobio.tiers.upstream import Upstream

    class Cache(Protocol):
        """What a fill needs of the store that it fills."""

        upstream: Upstream
        clean: CleanCopies
        observer: Observer

        def find(self, udig: str) -> Blob | None: ...


_PAUSE = 0.005


def gather(store: Cache, udigs: Sequence[str]) -> set[str]:
    """Fetch and keep the small ones among some misses. Return those not worth gathering again."""
    marks: dict[str, _Mark] = {}
    try:
        if not (room := store.clean.room_ahead()):
            return set(udigs)
        most = min(MOST_GATHERED, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        for udig in udigs[:most]:
            marks[udig] = _Mark(store, udig)
        taken = [udig for udig, mark in marks.items() if mark.take()]
        sizes = store.clean.sizes(taken)  # another may have finished since the caller looked
        ours = [udig for udig, size in zip(taken, sizes, strict=True) if size is None]
        unanswered = set(ours)
        for at, blob in enumerate(store.upstream.gather(ours, room) if ours else ()):
            store.observer.alive()
            if blob:
                store.clean.add_blobs([blob])
            marks[ours[at]].release()
            unanswered.remove(ours[at])
        for mark in marks.values():
            mark.release()
        for mark in marks.values():
            while not (mark.is_over() or mark.lines()):
                store.observer.progress()
                time.sleep(_PAUSE)
        return marks.keys() - unanswered
    except (Refused, VerificationError, OSError):  # an older parent, or no room for the marks
        return set(udigs)
    finally:
        for mark in marks.values():
            mark.close()


def fetch(store: Cache, udig: str) -> Blob:
    while True:
        try:
            mark = _Mark(store, udig)
        except OSError:  # the disk is full or read-only: serve without keeping
            return store.upstream.open(udig)
        try:
            blob = _lead(store, udig, mark) if mark.take() else _follow(store, udig, mark)
        finally:
            mark.close()
        if blob is not None:
            return blob


class _Mark(Descriptor):
    """Its lines are `ok SIZE NAME` once a large fetch has begun, and `no ...` if it failed."""

    __slots__ = ("is_held", "path")

    def __init__(self, store: Cache, udig: str) -> None:
        self.path = f"{store.clean.scratch.folder}/fill-{udig}"
        self.is_held = False
        super().__init__(store.clean.disk.create(self.path, os.O_RDWR | os.O_APPEND))

    def take(self) -> bool:
        self.is_held = try_lock(self.fd) and still_names(self.path, self.fd)
        if self.is_held and os.fstat(self.fd).st_size:  # left by a fetcher that was killed
            remove(self.path)
            self.is_held = False
        return self.is_held

    def is_over(self) -> bool:
        if not try_lock(self.fd, fcntl.LOCK_SH):
            return False
        fcntl.flock(self.fd, fcntl.LOCK_UN)
        return True

    def say(self, line: bytes) -> None:
        try:
            os.write(self.fd, line)
        except OSError:  # the others will wait for the end instead
            pass

    def lines(self) -> list[bytes]:
        return os.pread(self.fd, 2 * framed.MAX_HEAD, 0).split(b"\n")[:-1]

    def failure(self) -> BlobioError | None:
        return next(
            (framed.parse_refusal(line) for line in self.lines() if line[:3] == b"no "), None
        )

    def hand_over(self) -> _Mark:
        """Return a mark that takes this one's place, so that closing this one does nothing."""
        heir = _Mark.__new__(_Mark)
        heir.fd, heir.path, heir.is_held = self.fd, self.path, self.is_held
        self.fd, self.is_held = -1, False
        return heir

    def release(self) -> None:
        if self.is_held:
            self.is_held = False
            try:
                remove(self.path)
            finally:
                fcntl.flock(self.fd, fcntl.LOCK_UN)

    def close(self) -> None:
        self.release()
        super().close()


def _lead(store: Cache, udig: str, mark: _Mark) -> Blob:
    if (arrived := store.find(udig)) is not None:
        return arrived
    try:
        source = store.upstream.open(udig)
    except Unavailable as error:  # "no such blob" is not passed on: a later asker may know better
        mark.say(framed.format_refusal(error))
        raise
    try:
        if source.size <= SMALL:
            with source:
                whole = Blob(udig, source.size, source.read())
            store.clean.add_blobs([whole])
            return whole
        if not store.clean.has_room_for(source.size):
            return source
        return _start_filling(store, source, mark)
    except BaseException:
        source.close()
        raise


def _start_filling(store: Cache, source: Blob, mark: _Mark) -> Blob:
    intake = store.clean.receive(source.udig)
    try:
        intake.spill()
        file = Descriptor(os.open(intake.path, os.O_RDONLY))
    except OSError:
        intake.close()
        return source
    mark.say(framed.format_head("ok", source.size, os.path.basename(intake.path)))
    held = mark.hand_over()
    running = _thread.allocate_lock()
    running.acquire()
    _thread.start_new_thread(_fill, (store, source, intake, held, running))

    def finish() -> None:
        """Others may be reading, so see the fetch through even if our client has left."""
        file.close()
        while not running.acquire(timeout=0.25):
            store.observer.alive()
        held.close()

    return _tail(store, source.udig, source.size, file, held, lambda: not running.locked(), finish)


def _fill(
    store: Cache, source: Blob, intake: Intake, mark: _Mark, running: _thread.LockType
) -> None:
    try:
        with source, intake:
            for chunk in source.chunks():
                intake.write(chunk)
            store.clean.add([intake])
    except (BlobioError, OSError) as error:
        mark.say(framed.format_refusal(as_refusal(error)))
    finally:
        mark.release()
        running.release()


def _follow(store: Cache, udig: str, mark: _Mark) -> Blob | None:
    """Return None to begin again."""
    while not mark.is_over():
        if (lines := mark.lines()) and lines[0][:3] == b"ok ":
            _, size, (name,) = framed.parse_head(lines[0] + b"\n")
            try:
                file = Descriptor(os.open(f"{store.clean.scratch.folder}/{name}", os.O_RDONLY))
            except FileNotFoundError:  # it has just been placed
                pass
            else:
                watched = mark.hand_over()

                def finish() -> None:
                    file.close()  # noqa: B023
                    watched.close()  # noqa: B023

                return _tail(store, udig, size, file, watched, watched.is_over, finish)
        store.observer.progress()
        time.sleep(_PAUSE)
    if failure := mark.failure():
        raise failure
    return store.find(udig)


def _tail(
    store: Cache,
    udig: str,
    size: int,
    file: Descriptor,
    mark: _Mark,
    is_over: Callable[[], bool],
    finish: Callable[[], None],
) -> Blob:
    def arrivals() -> Iterator[bytes]:
        offset, was_over = 0, False
        while offset < size:
            store.observer.progress()
            if chunk := os.pread(file.fd, CHUNK, offset):
                offset += len(chunk)
                yield chunk
            elif was_over:
                raise mark.failure() or Unavailable(f"{udig}: its fetch was cut short; try again")
            elif not (was_over := is_over()):
                time.sleep(_PAUSE)

    return StreamedBlob(udig, size, verified(udig, arrivals()), finish)
