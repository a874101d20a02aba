"""Freeing dead values where they lie, for a disk that has no room for a copy of the live ones."""

from __future__ import annotations

import os
import time

from biod.cacher.database import Database
from biod.cacher.entries import deletion
from biod.cacher.files import is_unshared, punch_hole
from biod.process.context import Context
from blobio.cacher.packets import ENTRY

_STEP = 1024
_PATIENCE = 1.0


def free_in_place(context: Context, database: Database, cutoff: float) -> int:
    """Delete what was written by `cutoff`, and punch out the dead. Return how much was freed."""
    generation = database.current
    before, count = os.fstat(generation.data).st_blocks, generation.log.count
    for first in range(0, count, _STEP):
        dead: list[list[int]] = []
        for entry, is_live in generation.history(first, min(first + _STEP, count)):
            key, entry_time, begin, end, _, _ = ENTRY.unpack(entry)
            if is_live and entry_time > cutoff:
                continue
            if is_live:
                generation.staged.append(deletion(key))
            if dead and dead[-1][1] == begin:
                dead[-1][1] = end
            elif begin < end:
                dead.append([begin, end])
        generation.commit()
        if dead and not _await_no_reader(database):
            break
        for begin, end in dead:
            punch_hole(generation.data, begin, end)
        context.beat()
    generation.disk.sync_all([generation.data])  # some file systems free nothing before
    return max(0, before - os.fstat(generation.data).st_blocks) * 512


def _await_no_reader(database: Database) -> bool:
    """A view or a client that checks nothing may still rely on a value that has just died."""
    deadline = time.monotonic() + _PATIENCE
    while not database.gate.is_held and time.monotonic() < deadline:
        if not database.unchecked_readers and is_unshared(database.current.data):
            return True
        time.sleep(0.001)
    return False
