"""A snapshot's folder as a tar file, made as it is sent."""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from decimal import Decimal

from blobio.snapshots.format import FILE, FOLDER, SYMLINK, Entry
from blobio.snapshots.reader import Snapshot

_TYPES = {FOLDER: tarfile.DIRTYPE, FILE: tarfile.REGTYPE, SYMLINK: tarfile.SYMTYPE}


def as_tar(snapshot: Snapshot, path: str, top: str) -> Iterator[bytes]:
    """All is under the folder `top`. A hard link is a copy, as its twin may be outside."""
    yield _header(top, snapshot.lookup(path))
    for below, entry in snapshot.walk(path):
        yield _header(f"{top}/{below[len(path) :].lstrip('/')}", entry)
        if entry.kind == FILE:
            yield from snapshot.read(entry)
            yield bytes(-entry.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)


def _header(path: str, entry: Entry) -> bytes:
    info = tarfile.TarInfo(path)
    info.type, info.mode, info.uid, info.gid = _TYPES[entry.kind], entry.mode, entry.uid, entry.gid
    info.size = entry.size if entry.kind == FILE else 0
    info.linkname = entry.target if entry.kind == SYMLINK else ""
    info.mtime = entry.mtime_ns // 10**9
    if entry.mtime_ns % 10**9:
        info.pax_headers = {"mtime": f"{Decimal(entry.mtime_ns).scaleb(-9):f}"}
    return info.tobuf(tarfile.PAX_FORMAT)
