"""Opening the cacher's files, whatever a crash, a damaged disk or an earlier release has left.

The log and the index each hold every live entry, so either can be made anew from the other.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

from biod.cacher import first_format
from biod.cacher.damage import Damage, report, reports
from biod.cacher.database import Database
from biod.cacher.entries import Draft, size_of
from biod.cacher.generation import INDEX, Generation
from biod.cacher.index import create_index
from biod.process.context import Context
from biod.service import log
from blobio.cacher.packets import ENTRY
from blobio.unix.disk import is_full
from blobio.unix.parallel import batched

_STEP = 1 << 15


def open_database(context: Context, folder: str) -> Database:
    database = Database(folder, context.root.disk, context.config.cacher_hold)
    name = database.find_current()
    database.remove_all_but(name)
    if name is not None:
        is_old = first_format.is_first_format(f"{folder}/{name}")
        earlier_reports = reports(context)
        try:
            (_upgrade if is_old else _recover)(context, database, name)
        except OSError as error:
            # A sound cache is given up only if the operator allows eviction.
            may_give_up = context.config.cacher_size or reports(context) > earlier_reports
            if not is_full(error) or not may_give_up:
                raise
            log.warning("the disk has no room to bring the cache into order, so it begins empty")
            name = None
    if name is None:  # out here, the failed attempt's mappings are gone
        database.remove_all_but(None)
        database.switch_to(database.begin_next())
    database.remove_all_but(database.current.number)
    return database


def _upgrade(context: Context, database: Database, name: str) -> None:
    folder = f"{database.folder}/{name}"
    log.info(f"adding checksums to {folder}")
    entries = first_format.live_entries(folder, context.beat)
    _reindex(context, database, folder, ((entry, 0) for entry in entries))


def _recover(context: Context, database: Database, name: str) -> None:
    folder = f"{database.folder}/{name}"
    try:
        _resume(context, database, Generation(folder, int(name), database.disk))
        return
    except Damage:
        report(context, f"{folder}/{INDEX} is lost, damaged or torn; making it anew from the log")
    create_index(f"{folder}/{INDEX}", database.disk)
    _resume(context, database, Generation(folder, int(name), database.disk))


def _resume(context: Context, database: Database, generation: Generation) -> None:
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(generation.close)
        if not _replay(context, generation):
            report(context, f"{generation.log.path} is lost or damaged; making it anew")
        elif generation.index.header.data_end > generation.data_end:
            report(context, f"the data in {generation.folder} is lost or cut; keeping what is left")
        else:
            generation.checkpoint()
            database.resume(generation)
            cleanup.pop_all()
            return
        _reindex(context, database, generation.folder, _survivors(generation))


def _replay(context: Context, generation: Generation) -> bool:
    """Bring the index up to the log's end. Return whether the log is whole, as far as was read."""
    entry_log, index = generation.log, generation.index
    synced, applied = index.header.synced, index.header.applied
    if entry_log.count < applied:
        return False
    if entry_log.count == synced:
        return True
    start, stop = entry_log.survey(synced, applied, context.beat)
    entry_log.cut_back(stop, generation.disk)
    header = index.header
    header.keys = header.live_bytes = 0  # the header and the pages may be of different moments
    for entries in index.pages():
        header.keys += len(entries)
        header.live_bytes += sum(map(size_of, entries))
        context.beat()
    for first in range(start, stop, _STEP):
        last = min(stop, first + _STEP)
        index.add(index.prepare(entry_log.read(first, last)), max(last, applied))
        context.beat()
    return start == synced


def _survivors(generation: Generation) -> Iterator[tuple[Draft, int]]:
    for entries in generation.index.pages(skips_damage=True):
        for key, entry_time, begin, end, checksum, serial in map(ENTRY.unpack, entries):
            if end <= generation.data_end:
                last_use = generation.uses.last_use(serial, entry_time)
                yield (key, entry_time, begin, end, checksum), last_use


def _reindex(
    context: Context, database: Database, folder: str, entries: Iterable[tuple[Draft, int]]
) -> None:
    """Switch to a generation that shares the folder's data file, with these entries and uses."""
    draft = database.begin_next(data_of=folder)
    try:
        for batch in batched(entries, _STEP):
            draft.staged = [entry for entry, _ in batch]
            draft.commit([last_use for _, last_use in batch])
            context.beat()
        database.switch_to(draft)
    except BaseException:
        draft.close()
        database.remove_all_but(database.find_current())
        raise
