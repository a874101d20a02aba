"""Noticing when the files under a folder are finished, changed or removed."""

from __future__ import annotations

import fcntl
import os
import queue
import signal
import stat
import time
from collections.abc import Callable, Iterator

from watchdog.events import FileSystemEvent, FileSystemEventHandler
from watchdog.observers import Observer

from blobio.blob import Closing
from blobio.disk import Descriptor
from blobio.errors import BlobioError
from blobio.folders import walk
from blobio.posts.post import PRIVATE_PREFIX

_GATHER = 0.05  # a temporary file that is renamed at once is never announced
_OPEN_FILE_DELAY = 0.5
_QUIET_ENOUGH = 5.0  # for a file that nobody was seen to close, if the kernel will not say more


class _Relay(FileSystemEventHandler):
    def __init__(self) -> None:
        self.events: queue.SimpleQueue[FileSystemEvent] = queue.SimpleQueue()

    def dispatch(self, event: FileSystemEvent) -> None:
        if event.event_type not in ("opened", "closed_no_write"):
            self.events.put(event)


class Watcher(Closing):
    """An event only says where to look. What is reported is how that differs from the last look."""

    def __init__(self, top: str, with_existing: bool, fail: Callable[[OSError], object]) -> None:
        self._top = top
        self._fail = fail
        self._known: dict[str, tuple[int, ...]] = {}
        self._due: dict[str, tuple[float, bool]] = {}  # when to look, and if it seems finished
        self._gone_folders: set[str] = set()
        self._relay = _Relay()
        signal.signal(signal.SIGIO, signal.SIG_IGN)  # sent if a writer meets the lease below
        if not with_existing:
            self._known = {path: _version(status) for path, status in self._walk(top)}
        self._observer = Observer()
        self._observer.schedule(self._relay, top, recursive=True)
        self._observer.start()
        self._rescan(top)

    def close(self) -> None:
        self._observer.stop()
        self._observer.join()

    def changes(self, seconds: float) -> Iterator[tuple[str, bool]]:
        """Wait at most this long. Yield each changed path, and whether it still exists."""
        self._take_events(min(seconds, _GATHER) if self._due else seconds)
        now = time.monotonic()
        removed = []
        for path in [path for path, (due, _) in self._due.items() if due <= now]:
            version = self._look(path, self._due.pop(path)[1])
            if version is None:
                removed += [path] if self._known.pop(path, None) else []
            elif version and version != self._known.get(path):
                self._known[path] = version
                yield path, True
        # Removals go last, so that a subscriber can copy a moved file from its old name.
        yield from ((path, False) for path in removed)
        if not self._due:
            folders, self._gone_folders = sorted(self._gone_folders, reverse=True), set()
            yield from ((path, False) for path in folders if not os.path.lexists(path))
            if not os.path.isdir(self._top):
                raise BlobioError(f"{self._top} is gone")

    def _take_events(self, seconds: float) -> None:
        events = self._relay.events
        try:
            self._note(events.get(timeout=seconds))
        except queue.Empty:
            return
        for _ in range(events.qsize()):
            self._note(events.get())

    def _note(self, event: FileSystemEvent) -> None:
        kind = event.event_type
        for path in map(os.fsdecode, filter(None, (event.src_path, event.dest_path))):
            if f"/{PRIVATE_PREFIX}" in path[len(self._top) :]:
                continue
            if not event.is_directory:
                self._due[path] = time.monotonic() + _GATHER, kind in ("closed", "moved")
            elif kind not in ("modified", "attrib"):  # it came or went, or events were lost
                self._rescan(path)
                if kind in ("deleted", "moved") and path != self._top:
                    self._gone_folders.add(path)

    def _rescan(self, folder: str) -> None:
        due, prefix = (time.monotonic() + _GATHER, False), os.path.join(folder, "")
        found = {path: _version(status) for path, status in self._walk(folder)}
        for path, version in found.items():
            if self._known.get(path) != version:
                self._due.setdefault(path, due)
        if not found or folder == self._top:
            for path in self._known:
                if path.startswith(prefix) and path not in found:
                    self._due.setdefault(path, due)

    def _walk(self, folder: str) -> Iterator[tuple[str, os.stat_result]]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                self._fail(error)

        if folder == self._top or not os.path.islink(folder):
            for path, status in walk(folder, lambda *_: None, fail):
                if f"/{PRIVATE_PREFIX}" not in path[len(self._top) :]:
                    yield path, status

    def _look(self, path: str, seems_finished: bool) -> tuple[int, ...] | None:
        """Return the file's version, None if there is no file, or () to look again later."""
        try:
            status = os.lstat(path)
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        is_open = _is_open_for_writing(path)
        if is_open is None:
            is_open = not seems_finished and 0 <= time.time() - status.st_ctime < _QUIET_ENOUGH
        if is_open:
            self._due[path] = time.monotonic() + _OPEN_FILE_DELAY, seems_finished
            return ()
        return _version(status)


def _version(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _is_open_for_writing(path: str) -> bool | None:
    """Linux refuses a read lease on a file with a writer. It tells only the file's owner."""
    try:
        with Descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)) as file:
            fcntl.fcntl(file.fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False
