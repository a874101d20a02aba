"""The brr-logger: moves the workers' records from their pipe into the live log, and syncs it."""

from __future__ import annotations

import fcntl
import os
import select
import stat
import time

from biod import log
from biod.scoreboard import BEAT
from biod.signals import wake_on_term
from biod.site import NO_PIPE, Site, is_ready
from blobio.disk import Descriptor, remove, still_names
from blobio.errors import describe
from blobio.spool.live import PIPE_SIZE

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


def run(site: Site) -> None:
    poller = select.poll()
    for fd in (site.records, site.retire, wake_on_term()):
        if fd != NO_PIPE:
            poller.register(fd, select.POLLIN)
    last_sync, is_dirty, complaint = 0.0, True, ""
    while True:
        site.row[BEAT] = 0
        ready = {fd for fd, _ in poller.poll(_SYNC_EVERY * 1000 if is_dirty else None)}
        site.beat()
        is_leaving = bool(ready - {site.records})
        if is_leaving and is_ready(site.lifeline, 0.02):
            _outlast_workers(site)
        is_dirty = not is_leaving and time.monotonic() - last_sync < _SYNC_EVERY
        try:
            flush(site.root, site.records, sync=not is_dirty)
        except OSError as error:
            if complaint != (complaint := describe(error)):
                log.error(f"cannot write the records: {complaint}; they wait in the pipe")
            is_dirty = True
        else:
            if complaint:
                log.info("records are being written again")
            complaint = ""
            last_sync = last_sync if is_dirty else time.monotonic()
        if is_leaving:
            return
        is_ready(site.retire, _RETRY_EVERY if complaint else _GATHER)


def _outlast_workers(site: Site) -> None:
    """The master is gone. Wait until the last worker has written its record and let go too."""
    try:
        reader = os.open(site.root.log.pipe, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return
    os.close(site.records)
    site.records = reader
    poller = select.poll()
    poller.register(reader, 0)  # only the hang-up
    poller.poll(_LAST_RECORDS * 1000)
