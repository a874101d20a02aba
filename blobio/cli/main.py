"""Finds the command, runs it, and turns whatever it raises into one line and an exit status."""

from __future__ import annotations

import gc
import os
import sys

import blobio
from blobio.arguments import split_command
from blobio.cli.report import FAILED, USAGE, report, say
from blobio.errors import BlobioError, UsageError

# command: (module, summary). The module has a function `run_COMMAND(arguments)`.
COMMANDS = {
    "put": ("upload", "store files, folders or stdin, and print their udigs"),
    "get": ("download", "fetch a blob, or restore a listing into a folder"),
    "give": ("upload", "store files, then delete them here"),
    "take": ("download", "fetch a blob, then have the service forget it"),
    "eat": ("verbs", "have the service verify a blob, or digest a local file"),
    "empty": ("verbs", "test for the empty blob, or print its digest"),
    "wrap": ("verbs", "freeze the request records into a blob"),
    "roll": ("verbs", "leave a wrap set's logs out of later wraps"),
    "list": ("verbs", "print the udig and size of every blob"),
    "sync": ("sync", "copy the blobs that one service lacks from another"),
    "status": ("status", "show a running server's processes and counters"),
    "gc": ("gc", "remove the blobs that no listing names from a stopped server's root"),
    "store": ("content", "store stdin, in chunks if asked, and print blobrefs"),
    "load": ("content", "write blobs to stdout, one after another"),
    "flush": ("content", "wait until the parent or the backing store has every blob"),
    "dropcache": ("content", "drop the server's copies of blobs that its upstream has"),
    "prove": ("prove", "challenge the service to show that it holds files"),
    "brr": ("brr", "check, sum or export request records"),
    "fsck": ("fsck", "verify every blob in a root"),
    "post": ("post", "announce files over AMQP"),
    "watch": ("post", "announce a folder's files as they change"),
    "subscribe": ("subscribe", "mirror announced files into a folder or a service"),
    "slot": ("slot", "signed, encrypted, changeable files on a grid of servers"),
    "cacher": ("cacher", "put and get values by key, in a local server's cache"),
}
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
