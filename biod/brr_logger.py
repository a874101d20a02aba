"""The brr-logger: moves the workers' records from their pipe into the live log, and syncs it."""

from __future__ import annotations

import fcntl
import os
import select
import stat
import time

from biod.process.context import NO_PIPE, Context, is_ready
from biod.process.scoreboard import BEAT
from biod.process.signals import wake_on_term
from biod.service import log
from blobio.errors import describe
from blobio.outage import Outage
from blobio.records.live import PIPE_SIZE
from blobio.unix.disk import Descriptor, remove, still_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.root import Root

_GATHER = 0.01  # letting records gather saves a wake-up for each
_SYNC_EVERY = 1.0
_RETRY_EVERY = 0.25
_LAST_RECORDS = 2.0  # how long to wait for the workers of a dead master


def open_pipe(root: Root) -> int:
    """Return the pipe's descriptor for the master, whose hold keeps its contents alive."""
    path = root.log.pipe
    try:
        if os.path.lexists(path) and not stat.S_ISFIFO(os.lstat(path).st_mode):
            remove(path)
        if not os.path.lexists(path):
            os.mkfifo(path)
            if root.disk.owner:
                os.chown(path, *root.disk.owner, follow_symlinks=False)
        fd = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        log.warning(f"workers will append their own records: {describe(error)}")
        return NO_PIPE
    try:
        fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, PIPE_SIZE)
    except OSError:  # over this user's share of pipe memory; the default size will do
        pass
    return fd


def flush(root: Root, pipe: int, sync: bool) -> None:
    with root.log.hold() as held:
        if pipe != NO_PIPE and not still_names(root.log.pipe, pipe) and is_ready(pipe):
            held.append(os.read(pipe, PIPE_SIZE))  # someone removed its name, so `hold` missed it
        written = Descriptor(os.dup(held.fd))
    with written:
        if sync:
            root.disk.sync_all([written.fd])


def run(context: Context) -> None:
    poller = select.poll()
    for fd in (context.records, context.retire, wake_on_term()):
        if fd != NO_PIPE:
            poller.register(fd, select.POLLIN)
    last_sync, is_dirty = 0.0, True
    outage = Outage(
        log.error,
        "cannot write the records: {cause}; they wait in the pipe",
        "records are being written again",
        log.info,
        (_RETRY_EVERY, _RETRY_EVERY),
    )
    while True:
        context.row[BEAT] = 0
        ready = {fd for fd, _ in poller.poll(_SYNC_EVERY * 1000 if is_dirty else None)}
        context.beat()
        is_leaving = bool(ready - {context.records})
        if is_leaving and is_ready(context.lifeline, 0.02):
            _outlast_workers(context)
        is_dirty = not is_leaving and time.monotonic() - last_sync < _SYNC_EVERY
        try:
            flush(context.root, context.records, sync=not is_dirty)
        except OSError as error:
            outage.failed(error)
            is_dirty = True
        else:
            outage.ended()
            last_sync = last_sync if is_dirty else time.monotonic()
        if is_leaving:
            return
        is_ready(context.retire, outage.delay or _GATHER)


def _outlast_workers(context: Context) -> None:
    """The master is gone. Wait until the last worker has written its record and let go too."""
    try:
        reader = os.open(context.root.log.pipe, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return
    os.close(context.records)
    context.records = reader
    poller = select.poll()
    poller.register(reader, 0)  # only the hang-up
    poller.poll(_LAST_RECORDS * 1000)
