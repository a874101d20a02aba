"""A man page for a parser."""

from __future__ import annotations

import copy
from argparse import ArgumentParser

from argparse_manpage.manpage import Manpage

import blobio
from blobio.cli.completion import subparsers_of

_EXIT_STATUS = "0 is ok, 1 is no, 2 is bad usage, and 3 is any other failure."


def man_page(parser: ArgumentParser, summary: str, section: int) -> str:
    """A command's subcommands are listed, and each has a page of its own."""
    plain = copy.copy(parser)
    plain.epilog = None
    plain._action_groups = [g for g in parser._action_groups if g.title != "commands"]
    page = Manpage(plain)
    page.prog, page.description, page.section = _page_name(parser), summary, section
    page.source, page.manual = f"blobio {blobio.__version__}", "blobio manual"
    usage = parser.format_usage().removeprefix("usage:")
    page.add_section("synopsis", "=", _verbatim(" " * len("usage:") + usage, len("usage: ")))
    if commands := subparsers_of(parser):
        entries = (f".TP\n.BR {_page_name(each)} (1)\n{_escaped(text)}" for each, text in commands)
        page.add_section("commands", "=", "\n".join(entries))
    page.add_section("examples", "=", _verbatim((parser.epilog or "").partition("\n")[2], 2))
    page.add_section("exit status", "=", _EXIT_STATUS)
    page.add_section("see also", "=", ".BR blobio (1),\n.BR biod (8)")
    return str(page)


def _page_name(parser: ArgumentParser) -> str:
    return parser.prog.replace(" ", "-")


def _verbatim(text: str, indent: int) -> str:
    return "\n".join([".nf", *(_escaped(line[indent:]) for line in text.splitlines()), ".fi"])


def _escaped(line: str) -> str:
    for char, escape in (("\\", r"\e"), ("-", r"\-"), ("'", r"\(aq"), ("`", r"\(ga")):
        line = line.replace(char, escape)
    return rf"\&{line}"
