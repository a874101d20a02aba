"""An argument parser for both commands, whose complaints are one-line UsageErrors."""

from __future__ import annotations

import argparse

from blobio.errors import UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import NoReturn

HELP_FLAGS = ("--help", "-h")
_FLAGS_WITHOUT_VALUE = ("--trace", "--json", "--version", *HELP_FLAGS)


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        # Left to itself, argparse imports shutil and three compressors to measure the terminal.
        super().__init__(prog, max_help_position=30, width=100)


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str, example: str, usage: str | None = None) -> None:
        super().__init__(
            prog,
            usage=usage,
            description=description,
            epilog="example:\n  " + example.replace("\n", "\n  "),
            formatter_class=_Formatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        hint = ""
        if (stray := message.removeprefix("unrecognized arguments: ")) != message:
            typed = next((word for word in stray.split() if word.startswith("--")), "")
            flags = [flag[2:] for flag in self._option_string_actions if flag.startswith("--")]
            hint = suggestion(typed[2:].partition("=")[0], flags, "--")
        raise UsageError(message + (hint or f"; see `{self.prog} --help`"))


def suggestion(typed: str, names: Iterable[str], prefix: str = "") -> str:
    """Return the end of a message, which names what was probably meant, or else nothing."""
    from difflib import get_close_matches

    word, known = typed[:100].lower(), list(names)
    # Swapped letters make a short word look far from its own spelling.
    close = [name for name in known if sorted(name) == sorted(word)]
    close += get_close_matches(word, known, 1)
    return f"; did you mean {prefix}{close[0]}?" if close else ""


def checked(parse: Callable[[str], object]) -> Callable[[str], object]:
    """Make one of our parsers an argparse `type` that keeps its own message."""

    def convert(text: str) -> object:
        try:
            return parse(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def wants_help(arguments: list[str]) -> bool:
    return any(flag in arguments for flag in HELP_FLAGS)


def split_command(arguments: list[str]) -> tuple[str, list[str]]:
    """Return the command, and its arguments with the options that came before it."""
    at = 0
    while at < len(arguments) and arguments[at].startswith("-"):
        at += 1 if arguments[at] in _FLAGS_WITHOUT_VALUE or "=" in arguments[at] else 2
    if at >= len(arguments):
        return "", arguments
    rest = arguments[at + 1 :]
    cut = rest.index("--") if "--" in rest else len(rest)
    return arguments[at], rest[:cut] + arguments[:at] + rest[cut:]
