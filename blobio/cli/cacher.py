"""blobio cacher put, get, delete, query, compact and stats."""

from __future__ import annotations

import json
import os
import stat
import sys

from blobio import cacher
from blobio.arguments import checked
from blobio.cacher.connections import Reader, Writer
from blobio.cli.command import Command, open_input, output_for, root_for, run_subcommand, seconds
from blobio.cli.report import OK
from blobio.client import DEFAULT_TIMEOUT
from blobio.errors import NotFound
from blobio.files.output import save
from blobio.files.source import check_unchanged

_URL = "https://example.org/"


def run_cacher(arguments: list[str]) -> int:
    return run_subcommand(
        "cacher",
        "Use the keyed cache of a server on this machine that runs with --cacher.",
        f"blobio cacher put {_URL} page.html --root /var/lib/biod",
        {
            "put": (_put, "store a value under a key"),
            "get": (_get, "print a key's value"),
            "delete": (_delete, "remove a key's value"),
            "query": (_query, "print where a key's value lies"),
            "compact": (_compact, "drop replaced, deleted and expired values"),
            "stats": (_stats, "print the cache's sizes"),
        },
        arguments,
    )


def _command(name: str, description: str, example: str, has_key: bool = True) -> Command:
    command = Command(f"cacher {name}", description, f"blobio cacher {name} {example}")
    if has_key:
        command.add_argument("key", metavar="KEY", type=os.fsencode)
    command.add_root()
    return command


def _missing(key: bytes, max_age: float | None = None) -> NotFound:
    other_cause = "" if max_age is None else ", or it is too old"
    return NotFound(f"{os.fsdecode(key)[:200]}: no value has this key{other_cause}")


def _put(arguments: list[str]) -> int:
    command = _command("put", "Store a value. It is durable on return.", f"{_URL} page.html")
    command.add_argument("file", nargs="?", metavar="FILE", default="-", help="default: stdin")
    options = command.parse(arguments)
    root = root_for(options)
    with open_input(options.file) as file:
        before = os.fstat(file.fileno())
        if options.file != "-" and stat.S_ISREG(before.st_mode) and before.st_size:
            with Writer(root, DEFAULT_TIMEOUT) as writer:
                writer.write_file(
                    options.key,
                    file.fileno(),
                    before.st_size,
                    lambda: check_unchanged(options.file, before, os.fstat(file.fileno())),
                )
        else:
            with cacher.connect(root) as cache:
                cache.put(options.key, file)
    return OK


def _get(arguments: list[str]) -> int:
    command = _command("get", "Print a value. Exits 1 if there is none.", f"{_URL} --max-age 1h")
    command.add_argument(
        "--max-age", metavar="SECONDS", type=checked(seconds), help="an older value counts as none"
    )
    command.add_output()
    options = command.parse(arguments)
    target = output_for(options)
    with Reader(root_for(options), DEFAULT_TIMEOUT) as reader:
        found = reader.open(options.key, options.max_age)
    if found is None:
        raise _missing(options.key, options.max_age)
    with found:
        save(found.chunks(), target)
    return OK


def _delete(arguments: list[str]) -> int:
    options = _command("delete", "Remove a value. Exits 1 if there is none.", _URL).parse(arguments)
    with cacher.connect(root_for(options)) as cache:
        if not cache.delete(options.key):
            raise _missing(options.key)
    return OK


def _query(arguments: list[str]) -> int:
    description = "Print `ENTRY_TIME BEGIN END GENERATION`. Exits 1 if the key has no value."
    options = _command("query", description, _URL).parse(arguments)
    with cacher.connect(root_for(options)) as cache:
        entry = cache.query(options.key)
    if entry is None:
        raise _missing(options.key)
    print(*entry)
    return OK


def _compact(arguments: list[str]) -> int:
    description = (
        "Run maintenance, wait for it, and print the new sizes. Service goes on meanwhile."
    )
    command = _command("compact", description, "--expire 7d", has_key=False)
    command.add_argument(
        "--expire", metavar="AGE", type=checked(seconds), help="drop values this old, such as 7d"
    )
    options = command.parse(arguments)
    with cacher.connect(root_for(options)) as cache:
        _show(cache.compact(expire=options.expire))
    return OK


def _stats(arguments: list[str]) -> int:
    command = _command("stats", "Print the cache's sizes.", "--json", has_key=False)
    command.add_argument("--json", action="store_true", help="print one JSON object")
    options = command.parse(arguments)
    with cacher.connect(root_for(options)) as cache:
        _show(cache.stats(), options.json)
    return OK


def _show(stats: dict[str, int], as_json: bool = False) -> None:
    lines = "".join(f"{name:<11} {value}\n" for name, value in stats.items())
    sys.stdout.write(json.dumps(stats) + "\n" if as_json else lines)
