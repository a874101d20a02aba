"""blobio completion, and the parser of all commands, which the man pages come from too."""

from __future__ import annotations

import re
from argparse import Action, ArgumentParser, _SubParsersAction
from collections.abc import Callable
from typing import TYPE_CHECKING

from blobio.arguments import Parser
from blobio.cli.command import DESCRIBE, Command, Described
from blobio.cli.report import OK
from blobio.cli.table import COMMANDS, DESCRIPTION, EXAMPLE, find_command
from blobio.udig import ALGORITHMS

if TYPE_CHECKING:
    from blobio.cli.command import Subcommands

SHELLS = ("bash", "zsh", "fish")


def run_completion(arguments: list[str]) -> int:
    command = Command(
        "completion",
        "Print a script that completes blobio's commands, options and paths.\n"
        "`biod install-files PREFIX` installs it, with biod's and the man pages.",
        'eval "$(blobio completion bash)"\nblobio completion fish | source',
    )
    command.add_argument("shell", choices=SHELLS, type=str.lower, help="the shell to write it for")
    shell = command.parse(arguments).shell
    print(completion_script(full_parser(), shell))
    return OK


def full_parser() -> ArgumentParser:
    parser = Parser("blobio", DESCRIPTION, EXAMPLE, usage="blobio COMMAND [OPTIONS]")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    _attach(parser, {name: (find_command(name), text) for name, (_, text) in COMMANDS.items()})
    return parser


def _attach(parser: ArgumentParser, commands: Subcommands) -> None:
    action = parser.add_subparsers(title="commands", metavar="COMMAND", parser_class=ArgumentParser)
    for name, (run, summary) in commands.items():
        action.add_parser(name, help=summary)
        action.choices[name] = _parser_of(run)


def _parser_of(run: Callable[[list[str]], int]) -> ArgumentParser:
    try:
        run([DESCRIBE])
    except Described as described:
        if described.subcommands:
            _attach(described.parser, described.subcommands)
        return described.parser
    raise TypeError(f"{run.__qualname__} calls neither Command.parse nor run_subcommand")


def subparsers_of(parser: ArgumentParser) -> list[tuple[ArgumentParser, str]]:
    """Return each subcommand's parser and summary."""
    return [
        (action.choices[entry.dest], entry.help or "")
        for action in parser._actions
        if isinstance(action, _SubParsersAction)
        for entry in action._get_subactions()
    ]


def completion_script(parser: ArgumentParser, shell: str) -> str:
    import shtab

    _add_hints(parser)
    return str(shtab.complete(parser, shell))


def _add_hints(parser: ArgumentParser) -> None:
    for action in parser._actions:
        _add_hint(action)
    for subparser, _ in subparsers_of(parser):
        _add_hints(subparser)


def _add_hint(action: Action) -> None:
    """What an argument completes to follows from the word that stands for it in the help."""
    import shtab

    words = set(re.findall(r"[A-Z]+", str(action.metavar)))
    if words & {"FILE", "PATH", "LISTING"}:
        vars(action)["complete"] = shtab.FILE
    elif "DIR" in words:
        vars(action)["complete"] = shtab.DIRECTORY
    elif action.dest.endswith("algorithm"):
        action.choices = list(ALGORITHMS)
    elif not (action.option_strings or action.choices):
        vars(action)["complete"] = {"zsh": "()"}  # with nothing here, zsh would not finish options
