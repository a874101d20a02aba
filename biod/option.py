"""One setting: its name, the parser of its value, and its help."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from biod import values


class Option(NamedTuple):
    name: str
    metavar: str
    parse: Callable[[str], object]
    help: str
    repeats: bool = False

    @property
    def attribute(self) -> str:
        return self.name.replace("-", "_")


def switch(name: str, help_text: str) -> Option:
    return Option(name, "", values.boolean, help_text)
