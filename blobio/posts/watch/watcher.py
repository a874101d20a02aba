"""Posting how a folder differs from what was last posted about it.

An event is only a hint of where to look, and a scan of everything is a hint at the top. So a
restart, lost events, a rename and a change of type all take the same way through `_look`.
"""

from __future__ import annotations

import errno
import fcntl
import os
import signal
import stat
import time
from collections.abc import Callable

from blobio.blob import Closing
from blobio.errors import BlobioError, SourceChanged, describe
from blobio.files.folders import open_inside
from blobio.posts.post import is_private
from blobio.posts.poster import Poster, can_announce
from blobio.posts.watch.index import Index, is_folder, version_of
from blobio.posts.watch.inotify import FINISHED, REPLACED, WRITING, Inotify
from blobio.unix.disk import FOLDER, Descriptor

_GATHER = 0.05  # a temporary file that is renamed at once is never announced
_FOLDER_GATHER = 1.0  # many changes in a folder share one post of its new time
_OPEN_FILE_DELAY = 0.5
_QUIET_ENOUGH = 5.0  # for a file that nobody was seen to close, if the kernel will not say more
_CLOCK_TICK, _COARSE_CLOCK_TICK = 0.02, 2.0  # two writes this close may leave the same times
_TOP_GRACE = 1.0  # time enough to put another folder in the top one's place
_LONGEST_STEP = 0.2  # a post waits no longer than this for others to share its confirm
_LEAST_RESCAN, _RESCAN_FACTOR = 2.0, 100  # by default, scans take 1% of the time
_ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Watcher(Closing):
    """Posts go to the index's outbox. Paths are relative to `top`; `hidden` is not looked at."""

    def __init__(
        self,
        top: str,
        hidden: str,
        index: Index,
        poster: Poster,
        rescan: float | None,
        say: Callable[[str], None],
    ) -> None:
        self._top = top
        self._hidden = hidden
        self._index = index
        self._poster = poster
        self._rescan = rescan
        self._say = say
        self._inotify = Inotify()
        self._due: dict[str, tuple[float, bool]] = {}  # when to look, and if also below it
        self._to_scan: list[str] = []
        self._gone: dict[str, None] = {}
        self._finished: set[str] = set()
        self._complaints: dict[str, str] = {}
        self._identity: tuple[int, int] | None = None  # of the top folder
        self._top_seen = self._scanned = time.monotonic()
        self._scan_seconds = 0.0
        self._is_posting = True
        signal.signal(signal.SIGIO, signal.SIG_IGN)  # sent if a writer meets our lease

    def close(self) -> None:
        self._inotify.close()

    def pass_over_existing(self) -> None:
        """Note what is here as if it had been posted."""
        self._is_posting = False
        self.step(0)
        while self._to_scan and self._identity:
            self.step(0)
        self._is_posting = True

    def step(self, seconds: float) -> None:
        """Wait at most this long for a hint, and then work for a moment."""
        is_busy = self._identity and (self._to_scan or self._gone)
        self._take_events(0 if is_busy else min(seconds, _GATHER) if self._due else seconds)
        try:
            top = Descriptor(os.open(self._top, FOLDER))
        except OSError as error:
            self._miss_top(error)
            return
        with top:
            now = self._top_seen = time.monotonic()
            status = os.fstat(top.fd)
            if self._identity != (status.st_dev, status.st_ino) or self._is_scan_due(now):
                self._identity, self._scan_seconds = (status.st_dev, status.st_ino), 0.0
                self._to_scan.append("")
                self._scanned = now
            self._work(top.fd, now)

    def _take_events(self, seconds: float) -> None:
        for path, kind in self._inotify.events(seconds):
            self._hint(path, _GATHER, is_deep=bool(kind & REPLACED))
            if kind & REPLACED:  # its folder has a new time, even if the name is gone again
                self._hint(path.rpartition("/")[0], _FOLDER_GATHER)
            if kind & FINISHED:
                self._finished.add(path)
            elif kind & WRITING:
                self._finished.discard(path)

    def _hint(self, path: str, delay: float, is_deep: bool = False) -> None:
        due, was_deep = self._due.get(path, (float("inf"), False))
        self._due[path] = min(due, time.monotonic() + delay), is_deep or was_deep

    def _miss_top(self, error: OSError) -> None:
        self._identity = None
        if time.monotonic() > self._top_seen + _TOP_GRACE:
            self._complain("", f"{error.strerror}; waiting for it to come back")
            if error.errno in _ABSENT:
                self._remove("")

    def _is_scan_due(self, now: float) -> bool:
        """Scans find what sends no event: a write through a map, by NFS or by an outside link."""
        if self._to_scan or self._rescan == 0:
            return False
        pause = self._rescan or max(_LEAST_RESCAN, _RESCAN_FACTOR * self._scan_seconds)
        return now > self._scanned + pause

    def _work(self, top: int, now: float) -> None:
        deadline = now + _LONGEST_STEP
        for path in [path for path, (due, _) in self._due.items() if due <= now]:
            self._try(top, path, self._due.pop(path)[1])
            if time.monotonic() > deadline:
                return
        while self._to_scan and time.monotonic() < deadline:
            self._try(top, self._to_scan.pop(), is_deep=True)
        # Removals go last, so that a subscriber can copy a moved file from its old name.
        while self._gone and not self._to_scan and time.monotonic() < deadline:
            self._try(top, self._gone.popitem()[0], is_deep=True, may_remove=True)

    def _try(self, top: int, path: str, is_deep: bool, may_remove: bool = False) -> None:
        try:
            if path != self._hidden and not is_private(path):
                self._look(top, path, is_deep, may_remove)
        except SourceChanged:
            self._hint(path, _GATHER, is_deep)
        except OSError as error:
            if error.errno in _ABSENT:
                self._hint(path, _GATHER, is_deep)
            else:
                self._complain(path, error.strerror or str(error))
        except UnicodeError:
            self._complain(path, "a post cannot carry a name that is not UTF-8")
        except BlobioError as error:
            self._complain(path, describe(error).removeprefix(f"{self._real(path)}: "))
        if path not in self._due:
            self._finished.discard(path)

    def _look(self, top: int, path: str, is_deep: bool, may_remove: bool) -> None:
        parent = path.rpartition("/")[0]
        if parent and not is_folder(self._index.version(parent)):
            self._to_scan.append(parent)  # a folder is posted before what is in it
            return
        status = _status(top, path)
        known = self._index.version(path)
        if status is None or not can_announce(status):
            if status:
                self._complain(path, "skipped: not a file, a folder or a link")
            else:
                self._complaints.pop(path, None)
            if may_remove:
                self._remove(path)
            elif known:
                self._gone[path] = None
            return
        version = version_of(status)
        if known and is_folder(known) != is_folder(version):
            self._remove(path)
        if path and version != known:
            if self._is_posting and (delay := self._unsettled_for(path, status)):
                self._hint(path, delay)
                return
            self._post(path, status)
        if is_folder(version) and (is_deep or (path and not is_folder(known))):
            self._scan(top, path)

    def _scan(self, top: int, folder: str) -> None:
        began = time.thread_time()
        with Descriptor(open_inside(top, folder.split("/") if folder else [], False)) as opened:
            try:
                self._inotify.watch(folder, self._real(folder))  # first, so that nothing is missed
                self._complaints.pop(folder, None)
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                self._complain(folder, describe(error))
            known, differing = self._index.children(folder), []
            for name in os.listdir(opened.fd):
                path = f"{folder}/{name}" if folder else name
                try:
                    version = version_of(os.lstat(name, dir_fd=opened.fd))
                except OSError:
                    version = ""
                if known.pop(path, None) != version or is_folder(version):
                    differing.append(path)
        self._to_scan += sorted([*differing, *known], reverse=True)
        self._scan_seconds += time.thread_time() - began

    def _unsettled_for(self, path: str, status: os.stat_result) -> float:
        """Return 0 if a path may be posted now, and otherwise when to look again."""
        if stat.S_ISDIR(status.st_mode):
            return 0
        age = time.time() - status.st_ctime
        if 0 <= age < (_CLOCK_TICK if status.st_ctime_ns % 10**9 else _COARSE_CLOCK_TICK):
            return _GATHER
        is_open = stat.S_ISREG(status.st_mode) and _is_open_for_writing(self._real(path))
        if is_open is None:
            is_open = path not in self._finished and 0 <= age < _QUIET_ENOUGH
        elif is_open and age > _QUIET_ENOUGH:
            self._complain(path, "open for writing; it will be posted once it is closed")
        return _OPEN_FILE_DELAY if is_open else 0

    def _post(self, path: str, status: os.stat_result) -> None:
        if self._is_posting:
            stamp = self._index.next_stamp()
            self._index.owe(self._poster.announce(self._real(path), status, stamp))
            self._complaints.pop(path, None)
            self._hint_other_names(path)  # those of the file that was here
        self._index.put(path, status)
        if self._is_posting and status.st_nlink > 1:
            self._hint_other_names(path)

    def _remove(self, top_path: str) -> None:
        for path, version in self._index.subtree(top_path):
            if self._is_posting:
                stamp, real = self._index.next_stamp(), self._real(path)
                self._index.owe(self._poster.announce_removal(real, is_folder(version), stamp))
                self._hint_other_names(path)
            self._index.drop(path)
            self._inotify.forget(path)

    def _hint_other_names(self, path: str) -> None:
        for name in self._index.other_names(path):
            self._hint(name, 0)

    def _real(self, path: str) -> str:
        return os.path.join(self._top, path) if path else self._top

    def _complain(self, path: str, cause: str) -> None:
        if self._complaints.get(path) != cause:
            self._complaints[path] = cause
            self._say(f"{self._real(path)}: {cause}")


def _status(top: int, path: str) -> os.stat_result | None:
    """Follow no link: what lies behind one is not in the folder."""
    *folders, name = path.split("/")
    try:
        with Descriptor(open_inside(top, folders, create=False)) as parent:
            return os.lstat(name or ".", dir_fd=parent.fd)
    except OSError as error:
        if error.errno not in _ABSENT:
            raise
        return None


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
