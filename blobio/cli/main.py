"""Finds the command, runs it, and turns whatever it raises into one line and an exit status."""

from __future__ import annotations

import gc
import os
import sys

import blobio
from blobio.arguments import split_command
from blobio.cli.report import FAILED, USAGE, report, say
from blobio.cli.table import COMMANDS
from blobio.errors import BlobioError, UsageError

_INTERRUPTED, _PIPE_CLOSED = 130, 141


def overview() -> str:
    commands = "".join(f"  {name:<10} {summary}\n" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: blobio COMMAND [--service ADDRESS] [OPTIONS]\n\n"
        f"Store and fetch immutable blobs by digest.\n\ncommands:\n{commands}\n"
        "The service is --service, else $BLOBIO_SERVICE, else localhost:1797.\n"
        "Exit status: 0 ok, 1 no, 2 bad usage, 3 any other failure.\n"
        "`blobio COMMAND --help` says more.\n\n"
        "example:\n  blobio put photos > listing\n  blobio get --into restored < listing"
    )


def _run(arguments: list[str]) -> int:
    command, rest = split_command(arguments)
    if command == "help" and rest:
        command, rest = rest[0], [*rest[1:], "--help"]
    if command in COMMANDS:
        name = f"blobio.cli.{COMMANDS[command][0]}"
        status: int = getattr(__import__(name, fromlist=["_"]), f"run_{command}")(rest)
        return status
    if command not in ("", "help"):
        raise UsageError(f"unknown command {command!r}; `blobio --help` lists them")
    if "--version" in rest:
        print(f"blobio {blobio.__version__}")
    elif command or "--help" in rest or "-h" in rest:
        print(overview())
    else:
        print(overview(), file=sys.stderr)
        return USAGE
    return 0


def main() -> int:
    import warnings

    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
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
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return _PIPE_CLOSED if isinstance(error, BrokenPipeError) else report(error)
    except MemoryError:
        say("out of memory")
        return FAILED
    finally:
        gc.freeze()  # spares the exit a collection, which is 6% of a short command's time
