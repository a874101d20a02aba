"""The options that several commands share."""

from __future__ import annotations

import os
import sys

from blobio import udig as udigs
from blobio.arguments import Parser, checked, split_command, suggestion, wants_help
from blobio.cli.report import say
from blobio.client import DEFAULT_TIMEOUT, default_algorithm, new_dialer
from blobio.errors import UsageError
from blobio.files.source import open_file, open_source
from blobio.transport import open_transport

TYPE_CHECKING = False
if TYPE_CHECKING:
    from argparse import Namespace
    from collections.abc import Callable
    from io import BufferedReader

    from blobio.blob import Blob
    from blobio.files.output import Writable
    from blobio.transport.base import Transport
    from blobio.transport.connection import Dialer

    Subcommands = dict[str, tuple[Callable[[list[str]], int], str]]

DESCRIBE = "\0describe"  # no real argument has a NUL


class Described(BaseException):
    """How a command that is run with DESCRIBE hands over its parser, before it does any work."""

    def __init__(self, parser: Parser, subcommands: Subcommands | None = None) -> None:
        self.parser = parser
        self.subcommands = subcommands or {}


def seconds(text: str) -> float:
    from blobio.units import parse_seconds

    return parse_seconds(text)


def size(text: str) -> int:
    from blobio.units import parse_size

    return parse_size(text)


def _jobs(text: str) -> int:
    from blobio.units import parse_count

    return parse_count(text, 1, 256)


class Command(Parser):
    """A command's parser, with a method for each shared option."""

    def __init__(self, name: str, description: str, example: str) -> None:
        super().__init__(f"blobio {name}", description, example)

    def add_service(self) -> None:
        self.add_argument(
            "--service",
            metavar="ADDRESS",
            help="or several, between commas (default: $BLOBIO_SERVICE, else localhost:1797)",
        )
        self.add_timeout()

    def add_timeout(self) -> None:
        self.add_argument(
            "--timeout",
            "--io-timeout",
            metavar="SECONDS",
            type=checked(seconds),
            default=DEFAULT_TIMEOUT,
            help=f"longest silence to bear; 0 waits for ever (default {DEFAULT_TIMEOUT:g})",
        )
        self.add_argument("--trace", action="store_true", help="show the conversation on stderr")

    def add_algorithm(self, help_text: str = "default: sha256, or sha for a bio4: service") -> None:
        self.add_argument(
            "--algorithm", metavar="NAME", type=checked(udigs.parse_algorithm), help=help_text
        )

    def add_udig(self, metavar: str = "UDIG", help_text: str = "a udig, or a bare digest") -> None:
        self.add_argument("name", nargs="?", metavar=metavar, help=help_text)
        self.add_argument("--udig", help="the same as UDIG")

    def add_output(self) -> None:
        self.add_argument(
            "-o",
            "--output",
            metavar="FILE",
            help="write here, replacing FILE; - is standard output",
        )
        self.add_argument("--output-path", metavar="FILE", help="write here; FILE must not exist")

    def add_jobs(self) -> None:
        self.add_argument(
            "--jobs",
            metavar="N",
            type=checked(_jobs),
            help="processes (default: one for each core)",
        )

    def add_root(self) -> None:
        self.add_argument(
            "--root", metavar="DIR", help="default: $BLOBIO_ROOT, else ~/.local/share/blobio"
        )

    def parse(self, arguments: list[str]) -> Namespace:
        if DESCRIBE in arguments:
            raise Described(self)
        if "--" in arguments:  # which the intermixed parser mishandles
            return self.parse_args(arguments)
        self.usage = self.usage or (self.format_usage()[7:] if wants_help(arguments) else "")
        return self.parse_intermixed_args(arguments)


def run_subcommand(
    group: str,
    description: str,
    example: str,
    commands: Subcommands,
    arguments: list[str],
) -> int:
    """Run `blobio GROUP COMMAND`. Each command is a function and its summary."""
    if DESCRIBE in arguments:
        raise Described(Parser(f"blobio {group}", description, example), commands)
    name, rest = split_command(arguments)
    if name in commands:
        return commands[name][0](rest)
    if not wants_help(arguments):
        hint = suggestion(name, commands)
        raise UsageError(f"`blobio {group}` needs one of {', '.join(commands)}{hint}")
    lines = "".join(f"  {name:<10} {summary}\n" for name, (_, summary) in commands.items())
    print(f"usage: blobio {group} COMMAND [OPTIONS]\n\n{description}\n\ncommands:\n{lines}")
    print(f"example:\n  {example}")
    return 0


def dialer_for(options: Namespace, service: str | None = None) -> Dialer:
    trace = (lambda line: say(f"trace: {line}")) if options.trace else None
    return new_dialer(service or options.service, options.timeout or None, trace)


def transport_for(options: Namespace, service: str | None = None) -> Transport:
    return open_transport(dialer_for(options, service))


def algorithm_for(options: Namespace) -> str:
    return options.algorithm or default_algorithm(dialer_for(options))


def optional_udig(options: Namespace) -> str:
    """Return a udig, a bare digest for `transport.digests.resolve`, or nothing."""
    if options.name is not None and options.udig is not None:
        raise UsageError("give the udig once: as an argument, or with --udig")
    typed = options.udig if options.name is None else options.name
    return "" if typed is None else udigs.parse_or_digest(typed)


def required_udig(options: Namespace) -> str:
    if not (udig := optional_udig(options)):
        raise UsageError("a udig is needed, such as one that `blobio put` printed")
    return udig


def output_for(options: Namespace) -> str | Writable:
    if options.output is not None and options.output_path is not None:
        raise UsageError("give either --output or --output-path")
    if options.output_path and os.path.isfile(options.output_path):
        raise UsageError(f"{options.output_path} exists; use -o to replace it")
    path: str | None = options.output if options.output_path is None else options.output_path
    if path == "":
        raise UsageError("the output path is empty")
    if path and os.path.isdir(path):
        raise UsageError(f"{path} is a folder; name a file")
    if path is None and sys.stdout.isatty():
        from blobio.cli.terminal import TextOnly

        return TextOnly()
    return sys.stdout.buffer if path in (None, "-") else str(path)


def open_input(path: str) -> BufferedReader:
    """Open a file, or for `-` standard input, which closing the result leaves open."""
    return open(0 if path == "-" else path, "rb", closefd=path != "-")


def open_upload(path: str, name: str) -> Blob:
    """Open a file, or for `-` standard input, as a blob. `name` is a udig or an algorithm."""
    return open_source(sys.stdin.buffer, name) if path == "-" else open_file(path, name)


def root_for(options: Namespace) -> str:
    from blobio.root import default_root, require_root

    return require_root(options.root or default_root())
