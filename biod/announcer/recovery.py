"""Finding the blobs that a crash left without a record.

A blob is stored before its request is recorded: a give's record even waits for the client's last
word. And a client that tries again finds the blob there, and puts nothing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator

from blobio.records.wraps import looks_wrapped
from blobio.udig import ALGORITHMS, is_valid
from blobio.unix.disk import names_in


def stored_since(data: str, since: float, pulse: Callable[[], None]) -> Iterator[str]:
    """Yield the udigs of the files that came after a time, but for wrapped logs and their sets."""
    for algorithm in ALGORITHMS:
        for name in names_in(f"{data}/{algorithm}"):
            folder = f"{data}/{algorithm}/{name}"
            for digest in names_in(folder) if _is_newer(folder, since) else ():
                pulse()
                udig, path = f"{algorithm}:{digest}", f"{folder}/{digest}"
                if is_valid(udig) and _is_newer(path, since) and not _is_from_a_wrap(path):
                    yield udig


def _is_newer(path: str, since: float) -> bool:
    try:
        return os.stat(path).st_ctime >= since
    except FileNotFoundError:
        return False


def _is_from_a_wrap(path: str) -> bool:
    try:
        return looks_wrapped(path)
    except OSError:  # the announcer will find out more when it reads the blob
        return False
