"""Finding the blobs that a crash left without a record.

A blob is stored before its request is recorded: a give's record even waits for the client's last
word. And a client that tries again finds the blob there, and puts nothing.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator

from blobio.errors import BlobioError, NotFound
from blobio.records.wraps import looks_wrapped
from blobio.store.local import LocalStore
from blobio.udig import ALGORITHMS, is_valid
from blobio.unix.disk import names_in


def stored_since(store: LocalStore, since: float, pulse: Callable[[], None]) -> Iterator[str]:
    """Yield the udigs of the blobs that came after a time, but for wrapped logs and their sets."""
    for udig in _candidates(store, since):
        pulse()
        try:
            if not looks_wrapped(store, udig):
                yield udig
        except NotFound:
            pass
        except (BlobioError, OSError):  # the announcer will find out more when it reads the blob
            yield udig


def _candidates(store: LocalStore, since: float) -> Iterator[str]:
    for top in (store.data, f"{store.data}/collectable"):
        for algorithm in ALGORITHMS:
            for name in names_in(f"{top}/{algorithm}"):
                folder = f"{top}/{algorithm}/{name}"
                for digest in names_in(folder) if _is_newer(folder, since) else ():
                    udig = f"{algorithm}:{digest}"
                    if is_valid(udig) and _is_newer(f"{folder}/{digest}", since):
                        yield udig
    if packs := store.packs():
        yield from packs.stored_since(since)


def _is_newer(path: str, since: float) -> bool:
    try:
        return os.stat(path).st_ctime >= since
    except FileNotFoundError:
        return False
