"""blobio ls and diff."""

from __future__ import annotations

import stat
import sys
from collections.abc import Iterable

from blobio.cli.command import Command, transport_for
from blobio.cli.names import iso_time, local_time
from blobio.cli.report import OK, print_json_array
from blobio.cli.snapshot import SNAPSHOT_HELP
from blobio.snapshots import Change, Entry, diff
from blobio.snapshots.format import FILE, FOLDER, SYMLINK
from blobio.snapshots.reader import split_path
from blobio.snapshots.versions import open_snapshot
from blobio.text import one_line
from blobio.units import format_size

_TYPES = {FILE: stat.S_IFREG, FOLDER: stat.S_IFDIR, SYMLINK: stat.S_IFLNK}


def run_ls(arguments: list[str]) -> int:
    command = Command(
        "ls",
        "List a folder in a snapshot. A folder's size is that of all the files below it.",
        "blobio ls photos\nblobio ls photos@2030-12-31 2030/june --recursive",
    )
    command.add_argument("snapshot", metavar="SNAPSHOT", help=SNAPSHOT_HELP)
    command.add_argument("path", metavar="PATH", nargs="?", default="", help="default: its top")
    command.add_argument("-R", "--recursive", action="store_true", help="list all that is below")
    command.add_argument("--json", action="store_true", help="print one JSON array")
    command.add_service()
    options = command.parse(arguments)
    with transport_for(options) as transport:
        snapshot = open_snapshot(transport, options.snapshot)
        path, entry = "/".join(split_path(options.path)), snapshot.lookup(options.path)
        found: Iterable[tuple[str, Entry]] = [(path, entry)]
        if entry.kind == FOLDER and options.recursive:
            found = snapshot.walk(path)
        elif entry.kind == FOLDER:
            found = ((f"{path}/{each.name}".lstrip("/"), each) for each in snapshot.entries(entry))
        if options.json:
            print_json_array({"path": path} | _fields(each) for path, each in found)
        else:
            sys.stdout.writelines(_line(path, each) for path, each in found)
    return OK


def _fields(entry: Entry) -> dict[str, object]:
    return entry._asdict() | {"mtime": iso_time(entry.mtime_ns)}


def _shown(path: str, entry: Entry) -> str:
    return one_line(path) + "/" * (entry.kind == FOLDER)


def _line(path: str, entry: Entry) -> str:
    mode, size = stat.filemode(_TYPES[entry.kind] | entry.mode), format_size(entry.size)
    arrow = f" -> {one_line(entry.target)}" if entry.kind == SYMLINK else ""
    return f"{mode} {size:>10}  {local_time(entry.mtime_ns)}  {_shown(path, entry)}{arrow}\n"


def run_diff(arguments: list[str]) -> int:
    command = Command(
        "diff",
        "Print each path that was added, removed or changed from one snapshot to another.\n"
        "`metadata` means that only its mode, owner, time or hard links differ.",
        "blobio diff photos@1 photos",
    )
    command.add_argument("old", metavar="SNAPSHOT", help=SNAPSHOT_HELP)
    command.add_argument("new", metavar="SNAPSHOT", help="the later one")
    command.add_argument("--json", action="store_true", help="print one JSON array")
    command.add_service()
    options = command.parse(arguments)
    with transport_for(options) as transport:
        changes = diff(open_snapshot(transport, options.old), open_snapshot(transport, options.new))
        if options.json:
            print_json_array(map(_change_fields, changes))
        else:
            for path, kind, old, new in changes:
                entry = new or old
                assert entry
                print(f"{kind:<8}  {_shown(path, entry)}")
    return OK


def _change_fields(change: Change) -> dict[str, object]:
    sides = {"old": change.old, "new": change.new}
    return change._asdict() | {side: entry and _fields(entry) for side, entry in sides.items()}
