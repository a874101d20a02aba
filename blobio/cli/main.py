"""Finds the command, runs it, and turns whatever it raises into one line and an exit status."""

from __future__ import annotations

import gc
import os
import sys

import blobio
from blobio.arguments import split_command, suggestion, wants_help
from blobio.cli.report import FAILED, USAGE, report, say
from blobio.cli.table import COMMANDS, DESCRIPTION, EXAMPLE, find_command
from blobio.errors import BlobioError, UsageError

_HABITS = {  # what other tools call ours
    **dict.fromkeys(("add", "upload", "push"), "put"),
    **dict.fromkeys(("cat", "download", "fetch", "pull"), "get"),
    "verify": "fsck",
    "version": "--version",
}
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def overview() -> str:
    commands = "".join(f"  {name:<10} {summary}\n" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: blobio COMMAND [--service ADDRESS] [OPTIONS]\n\n"
        f"{DESCRIPTION}\n\ncommands:\n{commands}\n"
        "Exit status: 0 ok, 1 no, 2 bad usage, 3 any other failure.\n"
        "`blobio COMMAND --help` says more, and `biod install-files` installs man pages.\n\n"
        "example:\n  " + EXAMPLE.replace("\n", "\n  ")
    )


def _run(arguments: list[str]) -> int:
    command, rest = split_command(arguments)
    if command == "help" and rest:
        command, rest = rest[0], [*rest[1:], "--help"]
    if command in COMMANDS:
        return find_command(command)(rest)
    if command not in ("", "help"):
        hint = suggestion(_HABITS.get(command, command), [*COMMANDS, "help", "--version"])
        raise UsageError(f"unknown command {command!r}{hint or '; `blobio --help` lists them'}")
    if "--version" in rest:
        print(f"blobio {blobio.__version__}")
    elif command or wants_help(rest):
        print(overview())
    else:
        print(overview(), file=sys.stderr)
        return USAGE
    return 0


def main() -> int:
    import warnings

    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    if sys.stdout is None:  # closed: what is written must fail, or a take would keep no copy
        sys.stdout = open(os.open(os.devnull, os.O_RDONLY), "w")  # noqa: SIM115
    try:
        try:
            return _run(sys.argv[1:])
        finally:
            sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (BlobioError, OSError) as error:
        try:
            sys.stdout.flush()
        except OSError:  # or the interpreter would try again at exit, and complain
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED if isinstance(error, BrokenPipeError) else report(error)
    except MemoryError:
        say("out of memory")
        return FAILED
    finally:
        gc.freeze()  # spares the exit a collection, which is 6% of a short command's time
