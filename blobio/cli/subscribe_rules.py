"""The options of `blobio subscribe` whose order counts: patterns, and where their files go."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from blobio.arguments import Parser, checked
from blobio.errors import UsageError
from blobio.posts.mirror.layout import VARIABLE, Layout
from blobio.posts.mirror.selection import Rule
from blobio.posts.sr3_config import Sr3Config

Step = tuple[str, Any]  # an option and its value


class Rules(NamedTuple):
    rules: list[Rule]
    otherwise: Layout | None
    folders: list[str]  # that files may go to, without their variables
    top: str  # the folder that holds them all, or "" if there are none


def add_rule_options(parser: Parser) -> None:
    def add(name: str, metavar: str, parse: Callable[[str], object], help_text: str) -> None:
        convert = checked(lambda text: (name, parse(text)))
        parser.add_argument(
            f"--{name}",
            metavar=metavar,
            dest="steps",
            action="append",
            type=convert,
            help=help_text,
        )

    parser.set_defaults(steps=[])
    add("directory", "DIR", str, "mirror files into this folder; one may go before each --accept")
    add("accept", "REGEX", _pattern, "sought in the path and in the URL; the first match decides")
    add("reject", "REGEX", _pattern, "the same, for posts to pass over")
    add("strip", "N|REGEX", _strip, "drop N leading folders from each path, or the first match")
    add("flatten", "TEXT", _flatten, "name each file by its whole path, with TEXT for each /")
    for flag, help_text in (
        ("--no-mirror", "put files straight into DIR, without their folders"),
        ("--mirror", "undo --no-mirror for the patterns that follow"),
    ):
        step = "mirrors", flag == "--mirror"
        parser.add_argument(flag, dest="steps", action="append_const", const=step, help=help_text)


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise UsageError(f"{text[:40]!r} is not a regular expression: {error}") from None


def _strip(text: str) -> int | re.Pattern[str]:
    return int(text[:9]) if text.isdecimal() else _pattern(text)


def _flatten(text: str) -> str:
    if text != "/" and (not text or "/" in text):
        raise UsageError(f"{text[:40]!r} cannot stand for a / in a name")
    return text.strip("/")


def steps_of(config: Sr3Config, given: list[Step]) -> list[Step]:
    """Patterns in flags go before the file's, and other flags replace what the file says."""
    parsers: dict[str, Callable[[Any], object]] = {"strip": _strip, "flatten": _flatten}
    parsers |= {"accept-url": _pattern, "reject-url": _pattern}
    steps: list[Step] = []
    for name, value, where in config.steps:
        try:
            steps.append((name, parsers[name](value) if name in parsers else value))
        except UsageError as error:
            raise UsageError(f"{where}: {error}") from None
    patterns = [step for step in given if step[0] in ("accept", "reject")]
    replacing = dict(step for step in given if step not in patterns)
    steps = [(name, replacing.get(name, value)) for name, value in steps]
    last = {name: value for name, value in steps if not name.endswith("url")}
    return [*last.items(), *patterns, *steps]


def build_rules(steps: list[Step], served_folder: str | None) -> Rules:
    """A pattern takes the options before it. Those after the last one fill in what any lacks."""
    current: dict[str, Any] = {}
    trailing: dict[str, Any] = {}
    drafts: list[tuple[re.Pattern[str], dict[str, Any] | None, bool]] = []
    for name, value in steps:
        if name.startswith(("accept", "reject")):
            accepts = name.startswith("accept")
            drafts.append((value, dict(current) if accepts else None, name.endswith("url")))
            trailing = {} if accepts else trailing
        else:
            current[name] = trailing[name] = value
    accepted = [trailing | options for _, options, _ in drafts if options is not None]
    named = [options.get("directory") for options in accepted or [current]]
    if any(named) and not all(named):
        raise UsageError("give a --directory before the first --accept, or after the last")
    folders = list(dict.fromkeys(_split(name)[0] for name in named if name))
    top = os.path.commonpath(folders) if folders else ""
    if served_folder:
        served = os.path.realpath(served_folder)
        if not top or os.path.commonpath([top, served]) != served:
            raise UsageError(f"--post-base-dir {served_folder} does not hold every --directory")
        top = served
    rules = [
        Rule(pattern, None if options is None else _layout(trailing | options, top), is_for_url)
        for pattern, options, is_for_url in drafts
    ]
    return Rules(rules, None if accepted else _layout(current, top), folders, top)


def _split(directory: str) -> tuple[str, str]:
    """Return the real folder that comes before any variable, and the rest."""
    variable = VARIABLE.search(directory)
    cut = directory.rfind("/", 0, variable.start()) + 1 if variable else len(directory)
    return os.path.realpath(directory[:cut]), directory[cut:]


def _layout(options: dict[str, Any], top: str) -> Layout:
    options = dict(options)
    if not (directory := options.pop("directory", "")):
        return Layout(**options)
    folder, template = _split(directory)
    return Layout("" if folder == top else os.path.relpath(folder, top), template, **options)
