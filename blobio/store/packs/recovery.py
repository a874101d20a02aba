"""Making the packs and their index agree, after a crash or the loss of the index."""

from __future__ import annotations

import os

from blobio.store.packs import entries
from blobio.store.packs.folder import index_path, numbered, pack_path, packs_in
from blobio.store.packs.index import Index
from blobio.unix.disk import Descriptor, Disk, names_in, read_span, remove

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


def newest_generation(folder: str) -> int:
    return max(numbered(folder, "index-", ".mdb"), default=0)


def mend(fd: int, pack: int, start: int, synced: int, is_writable: bool) -> int:
    """Erase what an interrupted append left after `start`, and return where the pack ends.

    An entry that lies before `synced` was once whole. If it is damaged, a read will report that.
    """
    end, size = start, os.fstat(fd).st_size
    for entry in entries.scan(fd, pack, start, size):
        if entries.end_of(entry) <= min(synced, size) or entries.intact_body(fd, entry) is not None:
            end = entries.end_of(entry)
        elif is_writable:
            os.pwrite(fd, bytes(entries.HEADER_SIZE), entry[0])
            os.fdatasync(fd)
    if is_writable and any(chunk.count(0) < len(chunk) for chunk in read_span(fd, end, size)):
        os.ftruncate(fd, end)
        os.fsync(fd)
    return end


def catch_up(index: Index, folder: str, before: int, progress: Callable[[], None]) -> None:
    """Teach an index all that it lacks of the packs before one."""
    known = index.position()
    for pack in packs_in(folder):
        if known[0] <= pack < before:
            progress()
            with Descriptor(os.open(pack_path(folder, pack), os.O_RDONLY)) as file:
                if known < (pack, size := os.fstat(file.fd).st_size):
                    index.advance(pack, size, lambda at: entries.scan(file.fd, pack, at, size))  # noqa: B023


def rebuild(
    folder: str, disk: Disk, generation: int, before: int, progress: Callable[[], None]
) -> None:
    """Make a new index of the packs before one. Processes that have the old one can read on."""
    path, draft = index_path(folder, generation), f"{folder}/index.new"
    for stale in (draft, f"{draft}-lock"):
        remove(stale)
    Index.prepare(draft, disk)
    index = Index(draft, sync=False)
    try:
        catch_up(index, folder, before, progress)
    finally:
        index.close()
    with Descriptor(os.open(draft, os.O_RDONLY)) as file:
        os.fsync(file.fd)
    os.rename(f"{draft}-lock", f"{path}-lock")
    os.rename(draft, path)
    Disk().sync_folder(folder)
    for name in names_in(folder):
        if name.startswith("index-") and not f"{folder}/{name}".startswith(path):
            remove(f"{folder}/{name}")
