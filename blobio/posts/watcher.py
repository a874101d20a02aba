"""Noticing when the files under a folder are finished, changed or removed."""

from __future__ import annotations

import fcntl
import os
import queue
import signal
import stat
import time
from collections.abc import Callable, Iterator
from enum import Enum, auto

from watchdog.events import FileSystemEvent, FileSystemEventHandler
from watchdog.observers import Observer

from blobio.blob import Closing
from blobio.errors import BlobioError
from blobio.files.folders import walk
from blobio.files.source import version_of
from blobio.posts.post import PRIVATE_PREFIX
from blobio.unix.disk import Descriptor

_GATHER = 0.05  # a temporary file that is renamed at once is never announced
_OPEN_FILE_DELAY = 0.5
_QUIET_ENOUGH = 5.0  # for a file that nobody was seen to close, if the kernel will not say more


class Change(Enum):
    WRITTEN = auto()
    REMOVED = auto()
    FOLDER_REMOVED = auto()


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
        self._folders: dict[str, float] = {}  # those that may be gone, and when to look
        self._relay = _Relay()
        signal.signal(signal.SIGIO, signal.SIG_IGN)  # sent if a writer meets the lease below
        if not with_existing:
            self._known = {path: version_of(status) for path, status in self._walk(top)}
        self._observer = Observer()
        self._observer.schedule(self._relay, top, recursive=True)
        self._observer.start()
        self._find_new(top, 0)  # what changed while the watches were being set
        self._find_missing({top}, 0)

    def close(self) -> None:
        self._observer.stop()
        self._observer.join()

    def changes(self, seconds: float) -> Iterator[tuple[str, Change]]:
        """Wait at most this long, and yield the paths that have changed."""
        self._take_events(min(seconds, _GATHER) if self._due else seconds)
        now = time.monotonic()
        removed = []
        for path in [path for path, (due, _) in self._due.items() if due <= now]:
            version = self._look(path, self._due.pop(path)[1])
            if version is None:
                removed += [path] if self._known.pop(path, None) else []
            elif version and version != self._known.get(path):
                self._known[path] = version
                yield path, Change.WRITTEN
        # Removals go last, so that a subscriber can copy a moved file from its old name.
        yield from ((path, Change.REMOVED) for path in removed)
        for path in sorted((p for p, due in self._folders.items() if due <= now), reverse=True):
            del self._folders[path]
            if not os.path.lexists(path):
                yield path, Change.FOLDER_REMOVED
        if not (self._due or self._folders or self._is_watching()):
            raise BlobioError(f"{self._top} is gone, or can no longer be watched")

    def _is_watching(self) -> bool:
        return os.path.isdir(self._top) and all(e.is_alive() for e in self._observer.emitters)

    def _take_events(self, seconds: float) -> None:
        waiting = self._relay.events
        try:
            events = [waiting.get(timeout=seconds)]
        except queue.Empty:
            return
        events += [waiting.get() for _ in range(waiting.qsize())]
        folders, due = set(), time.monotonic() + _GATHER
        for event in events:
            kind = event.event_type
            for path in map(os.fsdecode, filter(None, (event.src_path, event.dest_path))):
                if self._is_private(path):
                    continue
                if not event.is_directory:
                    first_due = self._due[path][0] if path in self._due else due
                    self._due[path] = min(first_due, due), kind in ("closed", "moved")
                elif kind not in ("modified", "attrib"):  # it came or went, or events were lost
                    self._find_new(path, due)
                    folders |= set() if kind == "created" else {path}
        if folders:
            self._find_missing(folders, due)
            self._folders |= dict.fromkeys(folders - {self._top}, due)

    def _find_new(self, folder: str, due: float) -> None:
        for path, status in self._walk(folder):
            if self._known.get(path) != version_of(status):
                self._due.setdefault(path, (due, False))

    def _find_missing(self, folders: set[str], due: float) -> None:
        """A folder that is moved away sends no word of its files."""
        for path in self._known:
            parent = os.path.dirname(path)
            while parent not in folders and len(parent) > len(self._top):
                parent = os.path.dirname(parent)
            if parent in folders and not os.path.lexists(path):
                self._due.setdefault(path, (due, False))

    def _is_private(self, path: str) -> bool:
        return f"/{PRIVATE_PREFIX}" in path[len(self._top) - 1 :]

    def _walk(self, folder: str) -> Iterator[tuple[str, os.stat_result]]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                self._fail(error)

        if folder == self._top or not os.path.islink(folder):
            for path, status in walk(folder, lambda *_: None, fail):
                if not self._is_private(path):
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
        return version_of(status)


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
