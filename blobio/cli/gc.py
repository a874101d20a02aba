"""blobio gc."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from collections.abc import Iterator

from blobio.cli.command import Command, open_input, root_for
from blobio.cli.report import OK, plural, say
from blobio.errors import UsageError
from blobio.files.listing import read_listing
from blobio.records.chain import Chain
from blobio.records.format import Request
from blobio.records.wraps import looks_wrapped
from blobio.root import Root
from blobio.transport.local import local_netflow
from blobio.units import format_size
from blobio.unix.disk import names_in
from blobio.unix.pidfile import PidFile


def run_gc(arguments: list[str]) -> int:
    command = Command(
        "gc",
        "Print the blobs in a stopped server's root that no listing names and that are not in\n"
        "the audit chain. With --delete, remove them. A parent or a bucket is not touched.",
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
    options = command.parse(arguments)
    root = Root(root_for(options))
    count = total = 0
    # An unnamed database lives on disk, so memory does not grow with the listings.
    with PidFile(root.path, root.disk), contextlib.closing(sqlite3.connect("")) as kept:
        kept.execute("CREATE TABLE kept (udig TEXT PRIMARY KEY) WITHOUT ROWID")
        for path in options.keep:
            kept.executemany("INSERT OR IGNORE INTO kept VALUES (?)", _listed(path))
        audit, is_whole = _audit_blobs(root)
        for udig, size in root.tree.listing():
            is_kept = (
                udig in audit
                or kept.execute("SELECT 1 FROM kept WHERE udig = ?", (udig,)).fetchone()
            )
            if not is_kept and (is_whole or not _looks_like_audit(root, udig)):
                if options.delete:
                    _delete(root, udig)
                print(f"{udig}  {size}")
                count, total = count + 1, total + size
    found = f"{plural(count, 'blob')} ({format_size(total)})"
    say(f"removed {found}" if options.delete else f"would remove {found}; add --delete to do so")
    return OK


def _listed(path: str) -> Iterator[tuple[str]]:
    """Any doubt about a listing stops the command before it has removed anything."""
    count = 0
    with open_input(path) as file:
        for entry in read_listing(file, path):
            if isinstance(entry, UsageError):
                raise entry
            count += 1
            yield (entry[0],)
    if not count:
        raise UsageError(f"{path} names no blob; did the command that wrote it fail?")


def _audit_blobs(root: Root) -> tuple[set[str], bool]:
    """Return the logs and sets of the chain, and whether all of it could be walked."""
    root.log.hold().close()
    chain = Chain(root.tree.open)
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
    return any(looks_wrapped(path) for path in root.tree.layout.paths(udig) if os.path.exists(path))


def _delete(root: Root, udig: str) -> None:
    request, layout = Request("take", udig, "ok,ok,"), root.tree.layout
    copies = [path for path in layout.paths(udig) if os.path.exists(path)]
    for path in copies:
        os.unlink(path)
        layout.trim(os.path.dirname(path))
    if not all(map(layout.is_cached, copies)):  # else the upstream still has it
        root.log.append(request.record(local_netflow(), "ok", request.elapsed_ns()).encode())
