"""blobio names, log, name, forget and prune."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterable, Iterator

from blobio.arguments import checked
from blobio.cli.command import Command, seconds, transport_for
from blobio.cli.report import OK, plural, print_json_array, say
from blobio.cli.snapshot import SNAPSHOT_HELP
from blobio.errors import BlobioError, Unavailable, UsageError
from blobio.names import NAMES_PAGE, SPACES, Catalog, Version
from blobio.snapshots import Snapshot
from blobio.snapshots.versions import check_new_name, find, udig_for
from blobio.tenure import DEFAULT_GRACE
from blobio.units import format_size, parse_count

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.transport.base import Transport

_LARGEST_TOP = 300  # bytes of a snapshot's first node


def local_time(when_ns: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(when_ns // 10**9))
    except (OverflowError, OSError, ValueError):
        return f"@{when_ns // 10**9}"


def iso_time(when_ns: int) -> str | None:
    try:
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when_ns // 10**9))
    except (OverflowError, OSError, ValueError):
        return None


def _fields(version: Version) -> dict[str, object]:
    return version._asdict() | {"time": iso_time(version.time_ns)}


def run_names(arguments: list[str]) -> int:
    command = Command(
        "names",
        "List the names, each with the time and number of its latest version.\n"
        f"Those of the gateway's spaces show only if PREFIX begins with {SPACES}",
        "blobio names laptop/",
    )
    command.add_argument("prefix", metavar="PREFIX", nargs="?", default="")
    command.add_argument("--json", action="store_true", help="print one JSON array")
    command.add_service()
    options = command.parse(arguments)
    with transport_for(options) as transport:
        versions = _listing(transport.catalog(), options.prefix)
        if options.json:
            print_json_array(map(_fields, versions))
        else:
            sys.stdout.writelines(
                f"{local_time(each.time_ns)}  {f'@{each.number}':>5}  {each.name}\n"
                for each in versions
            )
    return OK


def _listing(catalog: Catalog, prefix: str) -> Iterator[Version]:
    after, hidden = "", () if prefix.startswith(SPACES) else SPACES
    while page := catalog.page(prefix, after, NAMES_PAGE):
        yield from (version for version in page if not version.name.startswith(hidden))
        after = page[-1].name
        if after.startswith(hidden):  # there may be millions
            after = max(after, f"{SPACES}~")


def run_log(arguments: list[str]) -> int:
    command = Command("log", "List a name's versions, oldest first.", "blobio log photos")
    command.add_argument("name", metavar="NAME")
    command.add_argument("--json", action="store_true", help="print one JSON array")
    command.add_service()
    options = command.parse(arguments)
    with transport_for(options) as transport:
        catalog = transport.catalog()
        versions = catalog.versions(find(catalog, options.name).name)
        described = (_described(transport, version) for version in versions)
        if options.json:
            print_json_array(_fields(version) | {"entries": count} for version, count in described)
            return OK
        for version, count in described:
            what = "blob" if count is None else plural(count, "item")
            print(
                f"{f'@{version.number}':>5}  {local_time(version.time_ns)}  {what:>15}"
                f"  {format_size(version.size):>10}  {version.udig}"
            )
    return OK


def _described(transport: Transport, version: Version) -> tuple[Version, int | None]:
    """For a snapshot, give the size of its files, and the number of its entries."""
    try:
        if version.size <= _LARGEST_TOP:
            top = Snapshot(version.udig, transport.open).top
            return version._replace(size=top.size), top.entries
    except Unavailable:
        raise
    except BlobioError:  # a plain blob, or one that may not be read
        pass
    return version, None


def run_name(arguments: list[str]) -> int:
    command = Command(
        "name",
        "Make a stored blob or snapshot the next version of a name.",
        'blobio name release "$udig" --if "$previous"\nblobio name photos photos@3',
    )
    command.add_argument("name", metavar="NAME")
    command.add_argument("udig", metavar="UDIG", help=SNAPSHOT_HELP)
    command.add_argument(
        "--if",
        dest="expected",
        metavar="UDIG",
        help="exit 1 unless the name is this now; '' if it must be new",
    )
    command.add_service()
    options = command.parse(arguments)
    check_new_name(options.name)
    with transport_for(options) as transport:
        expected = options.expected and udig_for(transport, options.expected)
        version = transport.catalog().set(options.name, udig_for(transport, options.udig), expected)
    print(f"{version.name}@{version.number}")
    return OK


def _keep_last(text: str) -> int:
    if (count := parse_count(text, 0)) == 0:
        raise UsageError("0 would keep nothing; to forget the whole name, give no --keep option")
    return count


def run_forget(arguments: list[str]) -> int:
    command = Command(
        "forget",
        "Drop the versions of a name that neither --keep option keeps; the latest always stays.\n"
        "With neither, drop the whole name, or for NAME@VERSION that version.\n"
        "Until a prune, `blobio name` can bring a version back by the udig that this prints.",
        "blobio forget photos --keep-last 10 --keep-within 30d",
    )
    command.add_argument("name", metavar="NAME")
    command.add_argument(
        "--keep-last", metavar="N", type=checked(_keep_last), help="keep the N latest versions"
    )
    command.add_argument(
        "--keep-within",
        metavar="AGE",
        type=checked(seconds),
        help="keep those younger than this, such as 90m (minutes), 12h or 30d",
    )
    command.add_argument("--dry-run", action="store_true", help="only say what would be dropped")
    command.add_service()
    options = command.parse(arguments)
    has_rule = options.keep_last is not None or options.keep_within is not None
    with transport_for(options) as transport:
        catalog = transport.catalog()
        chosen = find(catalog, options.name)
        versions = list(catalog.versions(chosen.name))
        if chosen.name != options.name and has_rule:
            raise UsageError(f"--keep options are for a whole name, such as {chosen.name!r}")
        dropped = versions if chosen.name == options.name else [chosen]
        if has_rule:
            dropped = _beyond(versions, options.keep_last or 1, options.keep_within)
        if not options.dry_run:  # by number, so that a version saved meanwhile stays
            catalog.forget(chosen.name, [version.number for version in dropped])
    _print_dropped(dropped, "would forget" if options.dry_run else "forgot")
    hint = "; `blobio prune` frees the space" if dropped and not options.dry_run else ""
    say(f"that leaves {plural(len(versions) - len(dropped), 'version')} of {chosen.name}{hint}")
    return OK


def _beyond(versions: list[Version], last: int, age: float | None) -> list[Version]:
    since = float("inf") if age is None else time.time_ns() - age * 1e9
    return [version for version in versions[:-last] if version.time_ns < since]


def _print_dropped(versions: Iterable[Version], verb: str) -> None:
    for each in versions:
        print(f"{verb} {each.name}@{each.number}  {local_time(each.time_ns)}  {each.udig}")
    sys.stdout.flush()


def run_prune(arguments: list[str]) -> int:
    command = Command(
        "prune",
        "Count the blobs that were stored only for names and that no name reaches any more.\n"
        "With --delete, remove them. What `put` stored is never removed.",
        "blobio forget photos --keep-last 10 && blobio prune --delete",
    )
    command.add_argument("--delete", action="store_true", help="remove them, and free their space")
    command.add_argument(
        "--grace",
        metavar="AGE",
        type=checked(seconds),
        default=DEFAULT_GRACE,
        help="spare for this long what an interrupted save had stored (default 1d)",
    )
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_service()
    options = command.parse(arguments)
    with transport_for(options) as transport:
        count, size = transport.prune(options.delete, options.grace)
    what = f"{plural(count, 'blob')} ({format_size(size)})"
    if options.json:
        print(json.dumps({"blobs": count, "bytes": size, "deleted": options.delete}))
    elif options.delete:
        print(f"removed {what}")
    else:
        print(f"would remove {what}" + "; add --delete to do it" * bool(count))
    return OK
