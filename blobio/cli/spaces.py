"""blobio spaces."""

from __future__ import annotations

import json

from blobio.cli.command import Command, root_for
from blobio.cli.report import OK, plural, say
from blobio.errors import NotFound, Unsupported
from blobio.root import Root
from blobio.spaces import Space, describe_spaces, format_spaces
from blobio.transport.local import local_netflow
from blobio.units import format_size
from blobio.unix.status_socket import read_counters


def run_spaces(arguments: list[str]) -> int:
    command = Command(
        "spaces",
        "Show the gateway's spaces in a root, also those no longer declared, or empty one.\n"
        "The server may be running.",
        "blobio spaces --root /var/lib/biod --empty builds --delete",
    )
    command.add_root()
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--empty", metavar="SPACE", help="say what this space would lose")
    command.add_argument("--delete", action="store_true", help="really empty it")
    options = command.parse(arguments)
    if options.delete and not options.empty:
        command.error("--delete needs --empty SPACE")
    root = Root(root_for(options), create=False)
    counters = read_counters(root.path) or {}
    spaces = describe_spaces(root, counters.get("spaces"))
    if options.empty is None:
        print(json.dumps(spaces, indent=2) if options.json else "\n".join(format_spaces(spaces)))
    elif options.empty not in spaces:
        raise NotFound(f"there is no space {options.empty[:80]!r}; `blobio spaces` lists them")
    elif spaces[options.empty]["keys"] is None:
        raise Unsupported(f"its names are in the bucket; send the gateway DELETE /{options.empty}/")
    else:
        root.retains = bool(counters.get("retains"))
        _empty(Space(root, options.empty, local_netflow()), options.delete)
    return OK


def _empty(space: Space, is_meant: bool) -> None:
    count, size = space.empty() if is_meant else space.usage()
    found = f"{plural(count, 'key')} ({format_size(size)})"
    say(f"removed {found}" if is_meant else f"would remove {found}; add --delete to do so")
