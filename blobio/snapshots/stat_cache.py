"""What the last save of a folder found in each file, so that the next need not read it.

The records lie in the order of the walk, so one pass reads the old file and writes the new.
A second file lists the folders' nodes, so that the service need not be asked about them.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import marshal
import os
import struct
import sys
import time
from collections.abc import Iterator
from typing import Any
from zlib import crc32

from blobio.blob import Closing
from blobio.files.output import Draft, sweep_drafts
from blobio.unix.disk import FOLDER, Descriptor

Stamp = tuple[int, int, int, int]
Record = tuple[str, Stamp, str, bool]  # a path, and the udig and is_node of its entry

_HEAD = struct.Struct("<II")  # a block's size and checksum
_BLOCK = 1000
_MOST_NODES = 100_000  # kept in memory; the service is asked about any more
_UNUSED_FOR = 90 * 86400
_TICK_NS, _COARSE_TICK_NS = 25_000_000, 2_025_000_000


def cache_folder() -> str:
    home = os.environ.get("XDG_CACHE_HOME", "")
    return f"{home if os.path.isabs(home) else os.path.expanduser('~/.cache')}/blobio/snapshots"


def stamp_of(status: os.stat_result) -> Stamp:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_settled(status: os.stat_result, now_ns: int) -> bool:
    """Would a write from now on change the stamp? Within a tick of the last one, it might not."""
    tick = _TICK_NS if status.st_ctime_ns % 10**9 else _COARSE_TICK_NS
    return status.st_ctime_ns + tick < now_ns


def _walk_order(path: str) -> bytes:
    return os.fsencode(path).replace(b"/", b"\0")


class StatCache(Closing):
    """It only saves time, so a failure to read or write it is kept in `failure`, not raised."""

    def __init__(self, identity: str, is_trusted: bool) -> None:
        key = os.fsencode(f"1 {sys.version_info[:2]} {identity}")
        folder, name = cache_folder(), hashlib.sha256(key).hexdigest()[:32]
        self.failure: OSError | None = None
        blocks = _blocks(f"{folder}/{name}") if is_trusted else iter(())
        self._old: Iterator[Record] = itertools.chain.from_iterable(blocks)
        self._next = next(self._old, None)
        self._old_nodes = set(next(_blocks(f"{folder}/{name}.nodes"), ()) if is_trusted else ())
        self._block: list[Record] = []
        self._nodes: list[int] = []
        self._drafts: list[Draft] = []
        try:
            os.makedirs(folder, 0o700, exist_ok=True)
            _expire(folder)
            for each in (name, f"{name}.nodes"):
                self._drafts.append(Draft(os.open(folder, FOLDER), each))
        except OSError as error:
            self.failure = error

    def find(self, path: str, stamp: Stamp) -> Record | None:
        """Paths come in the order of the walk."""
        while record := self._next:
            if record[0] != path and _walk_order(record[0]) > _walk_order(path):
                break
            self._next = next(self._old, None)
            if record[0] == path:
                return record if record[1] == stamp else None
        return None

    def add(self, record: Record) -> None:
        self._block.append(record)
        if len(self._block) == _BLOCK:
            self._write(0, self._block)

    def note_node(self, udig: str) -> bool:
        """Return whether the last snapshot had it. Were that wrong, the name would be refused."""
        short = int(udig[-15:], 16)
        if len(self._nodes) < _MOST_NODES:
            self._nodes.append(short)
        return short in self._old_nodes

    def _write(self, draft: int, block: list[Any], is_last: bool = False) -> None:
        data = marshal.dumps(block, 2)
        block.clear()
        try:
            if not self.failure:
                self._drafts[draft].write(_HEAD.pack(len(data), crc32(data)) + data)
                if is_last:
                    self._drafts[draft].publish()
        except OSError as error:
            self.failure = error

    def commit(self) -> None:
        self._write(0, self._block, is_last=True)
        self._write(1, self._nodes, is_last=True)

    def close(self) -> None:
        for draft in self._drafts:
            with contextlib.suppress(OSError):
                draft.close()


def _blocks(path: str) -> Iterator[list[Any]]:
    """The file is not synced, so it is believed only up to the first damage."""
    with contextlib.suppress(OSError, EOFError, struct.error), open(path, "rb") as file:
        while True:
            size, checksum = _HEAD.unpack(file.read(_HEAD.size))
            if size >> 26 or crc32(data := file.read(size)) != checksum:
                return
            yield marshal.loads(data)


def _expire(folder: str) -> None:
    with Descriptor(os.open(folder, FOLDER)) as opened:
        sweep_drafts(opened.fd)
    with os.scandir(folder) as files:
        for file in files:
            with contextlib.suppress(OSError):
                if file.stat().st_mtime < time.time() - _UNUSED_FOR:
                    os.unlink(file.path)
