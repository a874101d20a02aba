"""One setting: its name, the parser of its value, and its help."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from biod.settings import values


class Setting(NamedTuple):
    name: str
    metavar: str
    parse: Callable[[str], object]
    help: str
    repeats: bool = False
    anchor: Callable[[str, str], str] | None = None  # makes the value absolute, given a folder

    @property
    def attribute(self) -> str:
        return self.name.replace("-", "_")


class Table(NamedTuple):
    """`[KIND.NAME]` in the file, with no flag. A Config gets each NAME's attributes, under KIND."""

    kind: str
    check_name: Callable[[str], None]
    settings: list[Setting]


def switch(name: str, help_text: str) -> Setting:
    return Setting(name, "", values.boolean, help_text)


def path(name: str, metavar: str, help_text: str) -> Setting:
    return Setting(name, metavar, values.path, help_text, anchor=values.anchored_path)
