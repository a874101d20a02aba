"""blobio gc."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import sys
from collections.abc import Iterator

from blobio.cli.command import Command, open_input, root_for
from blobio.cli.report import OK, plural, print_json_array, say
from blobio.errors import Refused, UsageError
from blobio.files.listing import read_listing
from blobio.records.chain import Chain
from blobio.records.wraps import looks_wrapped
from blobio.root import Root
from blobio.tenure import OWNED
from blobio.transport.local import local_netflow
from blobio.udig import candidates, is_empty
from blobio.units import format_size
from blobio.unix.disk import names_in
from blobio.unix.parallel import batched
from blobio.unix.pidfile import PidFile

_BATCH = 1000
_LEAST_SHARE = 0.1  # of a listing's blobs that must be here, for it to be taken for this root's


def run_gc(arguments: list[str]) -> int:
    command = Command(
        "gc",
        "Print the owned blobs in a stopped server's root that are in no listing, under no name\n"
        "and not in the audit chain. With --delete, remove them. An upstream is not touched.",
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
    command.add_argument("--json", action="store_true", help="print a JSON array")
    options = command.parse(arguments)
    root = Root(root_for(options), create=options.delete)
    # An unnamed database lives on disk, so memory does not grow with the listings.
    with _stopped(root), contextlib.closing(sqlite3.connect("")) as sql:
        sql.execute("CREATE TABLE kept (udig TEXT PRIMARY KEY) WITHOUT ROWID")
        sql.execute("CREATE TABLE garbage (udig TEXT, size INTEGER, is_only_copy INTEGER)")
        doubts = [_read_listing(root, sql, path) for path in options.keep]
        sql.executemany("INSERT INTO garbage VALUES (?, ?, ?)", _garbage(root, sql))
        count, total, loss = sql.execute(
            "SELECT count(*), total(size), total(is_only_copy) FROM garbage"
        ).fetchone()
        for doubt in filter(None, doubts) if loss and not options.force else ():
            if options.delete:
                raise UsageError(f"{doubt}; if it is the right one, add --force")
            say(f"warning: {doubt}")
        rows = _removed(root, sql) if options.delete else sql.execute("SELECT * FROM garbage")
        if options.json:
            print_json_array({"udig": udig, "size": size} for udig, size, _ in rows)
        else:
            sys.stdout.writelines(f"{udig}  {size}\n" for udig, size, _ in rows)
    found = f"{plural(count, 'blob')} ({format_size(total)})"
    say(f"removed {found}" if options.delete else f"would remove {found}; add --delete to do so")
    return OK


def _stopped(root: Root) -> contextlib.AbstractContextManager[object]:
    has_run = os.path.isdir(f"{root.path}/run")
    return PidFile(root.path, root.disk) if has_run else contextlib.nullcontext()


def _read_listing(root: Root, sql: sqlite3.Connection, path: str) -> str:
    """Return a reason to think that it is another root's. A bad line stops the command."""
    lines = count = here = 0
    with open_input(path) as file:
        for batch in batched(read_listing(file, path, takes_digests=True), _BATCH):
            udigs = []
            for entry in batch:
                if isinstance(entry, UsageError):
                    raise entry
                udigs += (meant := candidates(entry[0]))
                lines, count = lines + 1, count + (not any(map(is_empty, meant)))
            sql.executemany("INSERT OR IGNORE INTO kept VALUES (?)", ((udig,) for udig in udigs))
            here += sum(map(bool, root.local.sizes(udigs)))
    if not lines:
        raise UsageError(f"{path} names no blob; did the command that wrote it fail?")
    is_foreign = here < max(1, count * _LEAST_SHARE)
    return f"only {here:,} of the {lines:,} blobs in {path} are in {root.path}" * is_foreign


def _garbage(root: Root, sql: sqlite3.Connection) -> Iterator[tuple[str, int, bool]]:
    """Yield each owned blob that nothing keeps, its size, and whether no upstream has it."""
    store, layout = root.local, root.tree.layout
    audit, is_whole = _audit_blobs(root)
    for batch in batched(store.listing(), _BATCH):
        udigs = [udig for udig, _ in batch]
        named = store.named_among(udigs)
        for (udig, size), tenure in zip(batch, store.tenures(udigs), strict=True):
            if (
                tenure == OWNED
                and udig not in audit
                and udig not in named
                and not sql.execute("SELECT 1 FROM kept WHERE udig = ?", (udig,)).fetchone()
                and (is_whole or not _looks_like_audit(root, udig))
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


def _audit_blobs(root: Root) -> tuple[set[str], bool]:
    """Return the logs and sets of the chain, and whether all of it could be walked."""
    if os.path.isdir(root.log.folder):
        root.log.hold().close()
    chain = Chain(root.local.open)
    for folder in (root.log.folder, root.wraps.folder):
        for name in names_in(folder):
            if name.endswith(".brr"):
                chain.start_from_file(f"{folder}/{name}")
    for _ in chain.records():
        pass
    if chain.breaks:
        say(f"the audit chain is broken at {chain.breaks[0]}; keeping all that looks like a log")
    return chain.blobs | set(root.wraps.unrolled()), not chain.breaks


def _looks_like_audit(root: Root, udig: str) -> bool:
    try:
        return looks_wrapped(root.local, udig)
    except Refused:  # damaged, and now in quarantine
        return True
