"""spool/biod.brr, the live log, which any process on the root may append to.

A daemon's workers write their records to a named pipe. Whoever holds the log's lock empties that
pipe first, be it the brr-logger, an inetd server or an `fs:` client. So a wrap by any of them
holds every request that had finished.
"""

from __future__ import annotations

import fcntl
import os
import sys
from termios import FIONREAD

from blobio.blob import Closing
from blobio.records.format import is_record
from blobio.unix.disk import Descriptor, Disk, locked, read_span, write_all

PIPE_SIZE = 1 << 20
_STEP = 4096


class LiveLog:
    def __init__(self, root: str, disk: Disk) -> None:
        self.disk = disk
        self.folder = f"{root}/spool"
        self.path = f"{self.folder}/biod.brr"
        self.successor = f"{self.path}.next"
        self.torn = f"{self.path}.torn"
        self.pipe = f"{root}/run/brr.pipe"
        self._bio4d_log = f"{self.folder}/bio4d.brr"
        self._bio4d_pid = f"{root}/run/bio4d.pid"

    def hold(self) -> HeldLog:
        """Lock the log, mend what a crash left, and move the pipe's records into it."""
        held = HeldLog(self)
        try:
            held.catch_up()
        except BaseException:
            held.close()
            raise
        return held

    def append(self, records: bytes) -> None:
        with self.hold() as held:
            held.append(records)

    def open_file(self) -> int:
        """Open the log. The caller holds the lock."""
        try:
            return os.open(self.path, os.O_RDWR)
        except FileNotFoundError:
            pass
        if os.path.exists(self.successor):  # a wrap died between its two renames
            os.rename(self.successor, self.path)
        elif os.path.exists(self._bio4d_log) and not os.path.exists(self._bio4d_pid):
            os.rename(self._bio4d_log, self.path)  # going on with its log keeps its chain whole
        else:
            os.close(self.disk.create(self.path))
        self.disk.sync_folder(self.folder)
        return os.open(self.path, os.O_RDWR)


class HeldLog(Closing):
    """The live log, locked and open. It ends in a whole record, at `size`."""

    def __init__(self, log: LiveLog) -> None:
        self._log = log
        self._lock = locked(log.folder)
        self.fd = -1
        self.size = 0

    def catch_up(self) -> None:
        self.fd = self._log.open_file()
        end = self.size = os.lseek(self.fd, 0, os.SEEK_END)
        line_start = self._start_of_last_line()
        self._drain_pipe()
        if line_start < end:
            self._mend(line_start, end)

    def append(self, records: bytes) -> None:
        os.lseek(self.fd, self.size, os.SEEK_SET)
        try:
            write_all(self.fd, records)
        except OSError:
            os.ftruncate(self.fd, self.size)
            raise
        self.size += len(records)

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1
        self._lock.close()

    def _start_of_last_line(self) -> int:
        end = self.size
        while end:
            start = max(0, end - _STEP)
            newline = os.pread(self.fd, end - start, start).rfind(b"\n")
            if newline >= 0:
                return start + newline + 1
            end = start
        return 0

    def _drain_pipe(self) -> None:
        try:
            pipe = Descriptor(os.open(self._log.pipe, os.O_RDONLY | os.O_NONBLOCK))
        except FileNotFoundError:
            return
        with pipe:
            # splice leaves each byte in the pipe until it is in the file, so neither a kill nor a
            # full disk loses a record. Writes to the pipe are whole records, so this count is too.
            goal = self.size + _bytes_waiting(pipe.fd)
            while self.size < goal:
                self.size += os.splice(
                    pipe.fd, self.fd, goal - self.size, None, self.size, os.SPLICE_F_NONBLOCK
                )

    def _mend(self, start: int, end: int) -> None:
        """Set a torn record aside, unless the pipe held the rest of it."""
        line, newline, _ = os.pread(self.fd, _STEP, start).partition(b"\n")
        if newline and is_record(line):
            return
        with Descriptor(self._log.disk.create(self._log.torn, os.O_WRONLY | os.O_APPEND)) as torn:
            for chunk in read_span(self.fd, start, end):
                write_all(torn.fd, chunk)
            write_all(torn.fd, b"\n")
            self._log.disk.sync_all([torn.fd])
        later = os.pread(self.fd, self.size - end, end)
        os.ftruncate(self.fd, start)
        self.size = start
        self.append(later)


def _bytes_waiting(pipe: int) -> int:
    return int.from_bytes(fcntl.ioctl(pipe, FIONREAD, bytes(4)), sys.byteorder)
