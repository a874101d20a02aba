"""Getting back the space of packed blobs that are gone.

What a pack still needs is appended to the log, a step at a time from the pack's end, and the pack
is cut short after each step. So compaction never needs more free space than one step.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator

from blobio.blob import PAGE, SMALL
from blobio.errors import Corrupt
from blobio.store.keys import key_of
from blobio.store.packs import entries
from blobio.store.packs.entries import NOWHERE, OBSOLETE, TENURE
from blobio.store.packs.folder import fill_reserve, numbered, pack_path, packs_in, with_reserve
from blobio.store.packs.store import PackStore
from blobio.unix.disk import FOLDER, Descriptor, Disk, Lock, remove, try_lock

_STEP, _STEP_ENTRIES = SMALL, 4096


def compact(store: PackStore, share: float, least: int = 1) -> Iterator[bool]:
    """Compact each pack of which at least this share, and this many bytes, are waste.

    Yield True after each step, and False while another holds the folder's lock.
    """
    log = store.log
    with Lock(os.open(log.folder, FOLDER)) as folder:
        while not try_lock(folder.fd):
            yield False
        # An interrupted one goes first. It has copies for which no tombstone will be written.
        for pack in numbered(log.folder, "", ".compacting"):
            yield from _compact_one(store, pack)
        for _ in range(2):  # the first round makes waste of the tombstones about its packs
            for pack in wasteful(store, share, least):
                yield from _compact_one(store, pack)


def compact_now(store: PackStore, share: float = 0.05) -> None:
    """By default, leave the packs that are hardly worth rewriting."""
    for has_stepped in compact(store, share):
        store.observer.progress()
        store.observer.give_way()
        if not has_stepped:
            time.sleep(0.02)


def wasteful(store: PackStore, share: float, least: int) -> list[int]:
    return [
        pack for pack, (size, waste) in usage(store).items() if waste >= max(least, share * size)
    ]


def usage(store: PackStore) -> dict[int, tuple[int, int]]:
    """Return each pack's size, and how much of that is waste."""
    log = store.log
    with log.mutex:
        log.refresh()
        if not log.pack:  # a read-only root with none
            return {}
        if log.is_writable:
            with_reserve(log.folder, log.disk, log.checkpoint)
        sizes = {}
        for pack in packs_in(log.folder):
            try:
                sizes[pack] = os.path.getsize(pack_path(log.folder, pack))
            except FileNotFoundError:
                pass
        last, end = log.index.position()
        live = log.index.live_bytes(sizes)
    sizes = {pack: end if pack == last else size for pack, size in sizes.items() if pack <= last}
    return {pack: (size, size - live[pack]) for pack, size in sizes.items()}


def _compact_one(store: PackStore, pack: int) -> Iterator[bool]:
    log = store.log
    path, mark = pack_path(log.folder, pack), f"{log.folder}/{pack:08}.compacting"

    def begin() -> None:
        with log:
            if log.pack == pack:
                log.begin_pack()
        os.close(log.disk.create(mark))
        Disk().sync_folder(log.folder)

    if os.path.exists(path):
        with_reserve(log.folder, log.disk, begin)
        with Descriptor(os.open(path, os.O_RDWR)) as file:
            starts, is_sound = _steps(file.fd, pack)
            if not is_sound:
                yield from _rescue(store, pack)
            for start in reversed(starts):
                with_reserve(log.folder, log.disk, lambda: _move(store, file.fd, pack, start))  # noqa: B023
                yield True
            os.unlink(path)
        Disk().sync_folder(log.folder)
    remove(mark)
    with log.mutex:
        log.refresh()
        with_reserve(log.folder, log.disk, lambda: log.index.drop_usage(pack))
    try:
        fill_reserve(log.folder, log.disk)
    except OSError:  # the next pack may free enough
        pass


def _steps(fd: int, pack: int) -> tuple[list[int], bool]:
    """Return where each step begins, and whether the entries fill the pack with no gap."""
    starts, count, end, is_sound = [0], 0, 0, True
    size = os.fstat(fd).st_size
    for entry in entries.scan(fd, pack, 0, size):
        is_sound &= entry[0] == end
        end, count = entries.end_of(entry), count + 1
        if entry[0] and (end - starts[-1] > _STEP or count > _STEP_ENTRIES):
            starts.append(entry[0])
            count = 1
    return starts, is_sound and end == size


def _move(store: PackStore, fd: int, pack: int, start: int) -> None:
    log, others = store.log, set(packs_in(store.log.folder)) - {pack}
    found = list(entries.scan(fd, pack, start, os.fstat(fd).st_size))
    with log.mutex:
        with log:
            drafts = []
            for entry in found:
                offset, key, flags, _, size, seconds, checksum, cancelled = entry
                if cancelled[0] in others or (pack, 0) <= cancelled < (pack, start):
                    drafts.append(entries.tombstone(key, OBSOLETE, cancelled))
                if (place := log.find(key)) and place[:2] == (pack, offset):
                    if (body := entries.intact_body(fd, entry)) is None:
                        store.set_aside(key, place)
                    else:
                        drafts.append((key, flags, size, seconds, checksum, body, NOWHERE))
            if drafts:
                log.append(drafts, frees_space=True)
        log.sync(always=True)  # also whatever made the rest of the step waste
    os.ftruncate(fd, start)
    os.fsync(fd)
    with log.mutex:
        log.limit_tail()


def _rescue(store: PackStore, pack: int) -> Iterator[bool]:
    """Only the index knows of a blob whose header is damaged. Its body may be whole."""
    log, after = store.log, ""
    while page := store.page(after, PAGE):
        after = page[-1][0]
        for udig, place in page:
            if place[0] != pack:
                continue
            key = key_of(udig)
            with log:
                span = place[1], place[1] + entries.HEADER_SIZE + len(key)
                if log.find(key) == place and not any(entries.scan(log.file(pack), pack, *span)):
                    try:
                        blob = store.find(udig)
                    except Corrupt:
                        continue
                    assert blob is not None
                    flags = place[2] & TENURE
                    log.append([entries.blob_draft(key, flags, blob.size, 0, blob.read())])
        yield True
