"""The diagnostic log. It is descriptor 2 of every process, be that stderr or a file."""

from __future__ import annotations

import os
import time

from blobio.text import one_line
from blobio.unix.disk import Descriptor, Disk, locked, still_names

ROLL_AT = 10 << 20
KEPT = 5
_LONGEST_MESSAGE = 3000  # so that one write, which no other can split, holds the line
_PRIORITIES = {"error": 3, "warning": 4, "info": 6}

role = "master"
_path = ""
_to_journal = False
_stderr = -1  # a copy of it, while a file has its place


def info(message: str) -> None:
    _write("info", message)


def warning(message: str) -> None:
    _write("warning", message)


def error(message: str) -> None:
    _write("error", message)


def crash(exception: BaseException) -> None:
    places = []
    frame = exception.__traceback__
    while frame:
        places.append(f"{os.path.basename(frame.tb_frame.f_code.co_filename)}:{frame.tb_lineno}")
        frame = frame.tb_next
    error(f"internal error: {exception!r} at {' > '.join(places)}")


def stderr_is_journal() -> bool:
    try:
        status = os.fstat(2 if _stderr < 0 else _stderr)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def use_stderr() -> None:
    global _path, _to_journal
    if _stderr >= 0:
        os.dup2(_stderr, 2)
    _path, _to_journal = "", stderr_is_journal()


def keep_stderr() -> None:
    """Let `use_stderr` go back to it after a file has been in use."""
    global _stderr
    _stderr = os.dup(2)


def use_file(path: str, disk: Disk) -> None:
    global _path, _to_journal
    disk.make_folders(os.path.dirname(path))
    with Descriptor(disk.create(path, os.O_WRONLY | os.O_APPEND)) as file:
        os.dup2(file.fd, 2)
    _path, _to_journal = path, False


def roll_if_large(disk: Disk) -> None:
    if not _path or os.fstat(2).st_size < ROLL_AT:
        return
    try:
        with locked(os.path.dirname(_path)):
            if still_names(_path, 2):
                names = [_path, *(f"{_path}.{age}" for age in range(1, KEPT + 1))]
                for age in reversed(range(KEPT)):
                    if os.path.exists(names[age]):
                        os.rename(names[age], names[age + 1])
            use_file(_path, disk)
    except OSError:  # go on with the file that is open
        pass


def _write(level: str, message: str) -> None:
    text = one_line(message[:_LONGEST_MESSAGE]).encode()[:_LONGEST_MESSAGE]
    if _to_journal:
        head = f"<{_PRIORITIES[level]}>{role}: "
    else:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        head = f"{stamp} {role}[{os.getpid()}] {level}: "
    try:
        if _path and not still_names(_path, 2):  # rolled by another process
            with Descriptor(os.open(_path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW)) as file:
                os.dup2(file.fd, 2)
    except OSError:
        pass
    try:
        os.write(2, head.encode() + text.decode(errors="ignore").encode() + b"\n")
    except OSError:  # a lost diagnostic must not fail a request
        pass
