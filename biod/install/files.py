"""biod install-files: the units, the example settings, the man pages and the completions."""

from __future__ import annotations

import os
from argparse import ArgumentParser
from collections.abc import Iterator
from pathlib import Path

from biod.install.manual import man_page
from biod.settings.reader import make_parser
from blobio.arguments import Parser
from blobio.cli.completion import completion_script, full_parser, subparsers_of
from blobio.errors import UsageError
from blobio.text import one_line
from blobio.unix.disk import Disk

_HERE = Path(__file__).parent
_COMPLETIONS = {
    "bash": "share/bash-completion/completions/{}",
    "zsh": "share/zsh/site-functions/_{}",
    "fish": "share/fish/vendor_completions.d/{}.fish",
}


def run(arguments: list[str]) -> int:
    parser = Parser(
        "biod install-files",
        "Write the systemd units, the example settings, the man pages and the shell completions\n"
        "under PREFIX, and print their paths. Nothing is enabled or started.",
        "sudo biod install-files /usr/local\nbiod install-files ~/.local",
    )
    parser.add_argument("prefix", metavar="PREFIX", help="such as /usr/local or ~/.local")
    prefix = parser.parse_args(arguments).prefix
    if not prefix:
        raise UsageError("the prefix is empty")
    disk = Disk()
    os.umask(0o022)  # every user's shell reads them
    files = {os.path.abspath(os.path.join(prefix, name)): text for name, text in _files()}
    for path, text in files.items():
        disk.make_folders(os.path.dirname(path))
        disk.write_file(path, text.encode())
    print("\n".join(map(one_line, files)))
    return 0


def _files() -> Iterator[tuple[str, str]]:
    for path in sorted((_HERE / "systemd").iterdir()):
        is_unit = path.suffix != ".sysusers"
        name = f"systemd/system/{path.name}" if is_unit else f"sysusers.d/{path.stem}.conf"
        yield f"lib/{name}", path.read_text()
    for name in ("biod.toml.example", "inetd.conf"):
        yield f"share/doc/blobio/{name}", (_HERE / name).read_text()
    server, client = make_parser(), full_parser()
    for parser in (server, client):
        for shell, place in _COMPLETIONS.items():
            yield place.format(parser.prog), completion_script(parser, shell)
    yield "share/man/man8/biod.8", man_page(server, "the blob server", 8)
    yield from _client_pages(client, "store and fetch immutable blobs by digest")


def _client_pages(parser: ArgumentParser, summary: str) -> Iterator[tuple[str, str]]:
    yield f"share/man/man1/{parser.prog.replace(' ', '-')}.1", man_page(parser, summary, 1)
    for subparser, its_summary in subparsers_of(parser):
        yield from _client_pages(subparser, its_summary)
