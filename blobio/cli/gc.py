"""blobio gc."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING

from blobio.cli.command import Command, open_input, root_for
from blobio.cli.report import OK, plural, print_json_array, say
from blobio.errors import Refused, UsageError
from blobio.files.listing import read_listing
from blobio.records.chain import Chain
from blobio.root import Root
from blobio.tenure import OWNED
from blobio.tiers.audit import may_be_audit
from blobio.tiers.backing import parse_backing
from blobio.transport.local import local_netflow
from blobio.udig import candidates, is_empty
from blobio.units import format_size
from blobio.unix.disk import names_in
from blobio.unix.parallel import batched
from blobio.unix.pidfile import PidFile

if TYPE_CHECKING:
    from blobio.tiers.names.gc import BucketGc

_BATCH = 1000
_LEAST_SHARE = 0.1  # of a listing's blobs that must be here, for it to be taken for this root's


def run_gc(arguments: list[str]) -> int:
    command = Command(
        "gc",
        "Print the owned blobs in a stopped server's root that are in no listing, under no name\n"
        "and in no audit chain. With --delete, remove them. A bucket is touched only if named.",
        "blobio gc --root /var/lib/biod --keep monday.listing tuesday.listing --delete",
    )
    command.add_root()
    command.add_argument(
        "--keep",
        metavar="LISTING",
        nargs="+",
        action="extend",
        required=True,
        help="files whose lines begin with a udig or a blobref; - is standard input",
    )
    command.add_argument("--delete", action="store_true", help="really remove them")
    command.add_argument(
        "--force", action="store_true", help="accept a listing whose blobs are mostly not here"
    )
    command.add_argument("--backing", metavar="URL", help="the root's bucket: collect there too")
    command.add_argument(
        "--shared", action="store_true", help="the listings cover every root of that bucket"
    )
    command.add_argument("--json", action="store_true", help="print a JSON array")
    options = command.parse(arguments)
    if options.shared and not options.backing:
        raise UsageError("--shared needs --backing")
    root = Root(root_for(options), create=options.delete)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_stopped(root))
        bucket = stack.enter_context(_open_bucket(root, options)) if options.backing else None
        # An unnamed database lives on disk, so memory does not grow with the listings.
        sql = stack.enter_context(contextlib.closing(sqlite3.connect("")))
        sql.execute("CREATE TABLE kept (udig TEXT PRIMARY KEY) WITHOUT ROWID")
        sql.execute("CREATE TABLE garbage (udig TEXT PRIMARY KEY, size, is_only_copy)")
        doubts = [_read_listing(root, bucket, sql, path) for path in options.keep]
        sql.executemany("INSERT INTO garbage VALUES (?, ?, ?)", _garbage(root, sql))
        is_loss = bucket or sql.execute("SELECT 1 FROM garbage WHERE is_only_copy").fetchone()
        for doubt in filter(None, doubts) if is_loss and not options.force else ():
            if options.delete:
                raise UsageError(f"{doubt}; if it is the right one, add --force")
            say(f"warning: {doubt}")
        if bucket:
            _collect_bucket(root, bucket, sql, options.delete)
        count, total = sql.execute("SELECT count(*), total(size) FROM garbage").fetchone()
        rows = _removed(root, sql) if options.delete else sql.execute("SELECT * FROM garbage")
        if options.json:
            print_json_array({"udig": udig, "size": size} for udig, size, _ in rows)
        else:
            sys.stdout.writelines(f"{udig}  {size}\n" for udig, size, _ in rows)
    found = f"{plural(count, 'blob')} ({format_size(total)})"
    say(f"removed {found}" if options.delete else f"would remove {found}; add --delete to do so")
    return OK


def _open_bucket(root: Root, options: Namespace) -> BucketGc:
    url = parse_backing(options.backing)
    from blobio.tiers.names.gc import BucketGc

    return BucketGc(url, root, options.shared)


def _collect_bucket(root: Root, bucket: BucketGc, sql: sqlite3.Connection, delete: bool) -> None:
    def is_kept(udig: str) -> bool:
        return _is_listed(sql, udig) or bool(root.local.named_among([udig]))

    sql.execute("DELETE FROM garbage WHERE NOT is_only_copy")  # the bucket decides about those
    for blobs in bucket.collect(is_kept, delete):
        if delete:  # now, since the next batch may fail
            root.record_takes(blobs, local_netflow())
        sql.executemany("REPLACE INTO garbage VALUES (?, ?, FALSE)", blobs)


def _is_listed(sql: sqlite3.Connection, udig: str) -> bool:
    return sql.execute("SELECT 1 FROM kept WHERE udig = ?", (udig,)).fetchone() is not None


def _stopped(root: Root) -> contextlib.AbstractContextManager[object]:
    has_run = os.path.isdir(f"{root.path}/run")
    return PidFile(root.path, root.disk) if has_run else contextlib.nullcontext()


def _read_listing(root: Root, bucket: BucketGc | None, sql: sqlite3.Connection, path: str) -> str:
    """Return a reason to think that it is another root's. A bad line stops the command."""
    lines = count = here = 0
    with open_input(path) as file:
        for batch in batched(read_listing(file, path), _BATCH):
            udigs = []
            for entry in batch:
                if isinstance(entry, UsageError):
                    raise entry
                udigs += (meant := candidates(entry[0]))
                lines, count = lines + 1, count + (not any(map(is_empty, meant)))
            sql.executemany("INSERT OR IGNORE INTO kept VALUES (?)", ((udig,) for udig in udigs))
            lacking = [
                u for u, size in zip(udigs, root.local.sizes(udigs), strict=True) if not size
            ]
            here += len(udigs) - len(lacking)
            if bucket and here < count * _LEAST_SHARE:
                here += bucket.count_present(lacking)
    if not lines:
        raise UsageError(f"{path} names no blob; did the command that wrote it fail?")
    is_foreign = here < max(1, count * _LEAST_SHARE)
    return f"only {here:,} of the {lines:,} blobs in {path} are in {root.path}" * is_foreign


def _garbage(root: Root, sql: sqlite3.Connection) -> Iterator[tuple[str, int, bool]]:
    """Yield each owned blob that nothing keeps, its size, and whether no upstream has it."""
    store, layout = root.local, root.tree.layout
    audit = _audit_blobs(root)
    for batch in batched(store.listing(), _BATCH):
        udigs = [udig for udig, _ in batch]
        named = store.named_among(udigs)
        for (udig, size), tenure in zip(batch, store.tenures(udigs), strict=True):
            if (
                tenure == OWNED
                and udig not in audit
                and udig not in named
                and not _is_listed(sql, udig)
                and not may_be_audit(udig, lambda each: _start_of(root, each))
            ):
                copies = list(filter(os.path.exists, layout.paths(udig)))
                yield udig, size, not copies or not all(map(layout.is_cached, copies))


def _removed(root: Root, sql: sqlite3.Connection) -> Iterator[tuple[str, int, bool]]:
    store = root.local
    for batch in batched(sql.execute("SELECT * FROM garbage"), _BATCH):
        with store.lock_removals(fcntl.LOCK_SH):  # a client of fs: may be setting a name
            named = store.named_among([row[0] for row in batch])
            rows = [row for row in batch if row[0] not in named]
            store.forget([row[0] for row in rows])
        root.record_takes([row[:2] for row in rows if row[2]], local_netflow())
        yield from rows
    if packs := store.packs():
        from blobio.store.packs.compaction import compact_now

        compact_now(packs)


def _audit_blobs(root: Root) -> set[str]:
    """Return the logs and sets of the root's own chain, as far as it can be walked here."""
    if os.path.isdir(root.log.folder):
        root.log.hold().close()
    chain = Chain(root.local.open)
    for folder in (root.log.folder, root.wraps.folder):
        for name in names_in(folder):
            if name.endswith(".brr"):
                chain.start_from_file(f"{folder}/{name}")
    for _ in chain.records():
        pass
    is_cache = any(name.startswith("cache-") for name in names_in(root.local.data))
    if chain.breaks and not is_cache:
        say(f"the audit chain is broken at {chain.breaks[0]}; keeping all that looks like a log")
    return chain.blobs | set(root.wraps.unrolled())


def _start_of(root: Root, udig: str) -> bytes | None:
    try:
        with root.local.open(udig) as blob:
            return next(blob.chunks(), b"")
    except Refused:  # missing; or damaged, and now in quarantine
        return None
