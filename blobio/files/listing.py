r"""The listing that `blobio put` prints and `blobio get --into` reads: `UDIG  PATH` a line.

A path is written so that any file name survives an editor: a backslash is doubled, and a control
character, a byte that is not UTF-8 or a space at either end becomes `\xNN`.

The lines of sha256sum and its kin are read too. They have a bare digest, and escapes of their own.
"""

from __future__ import annotations

import os
import re

from blobio import udig as udigs
from blobio.errors import UsageError
from blobio.text import content_lines, has_stray_bytes, one_line

TYPE_CHECKING = False
if TYPE_CHECKING:
    import io
    from collections.abc import Iterator

_ESCAPE = re.compile(rb"\\(\\|x[0-9a-fA-F]{2}|)")
_SUM_LINE = re.compile(r"\s*(?P<escaped>\\?)(?P<digest>[0-9a-fA-F]+)(?:[ \t][ *]?(?P<path>.*))?")
_TAGGED_SUM_LINE = re.compile(  # from --tag, the BSD tools and openssl
    r"\s*(?P<escaped>\\?)(?P<tag>[\w-]+) ?\((?P<path>.*)\) ?= (?P<digest>[0-9a-fA-F]+)\s*"
)
_SUM_ESCAPE = re.compile(r"\\([\\nr]?)")


def format_entry(udig: str, path: str) -> bytes:
    name = os.fsencode(path).decode("utf-8", "surrogateescape")
    name = one_line(name.replace("\\", "\\\\"))
    if name.startswith(" "):
        name = "\\x20" + name[1:]
    if name.endswith(" "):
        name = name[:-1] + "\\x20"
    return f"{udig}  {name}\n".encode()


def parse_entry(line: str) -> tuple[str, str]:
    """Return the udig or bare digest, and the path, which is empty if the line has none."""
    if match := _SUM_LINE.fullmatch(line):
        return udigs.parse_or_digest(match["digest"]), _sum_path(match)
    if match := _TAGGED_SUM_LINE.fullmatch(line):
        algorithm = match["tag"].lower().replace("sha2-", "sha")
        return udigs.parse(f"{algorithm}:{match['digest']}"), _sum_path(match)
    udig, *rest = line.split(None, 1)
    name = rest[0].rstrip() if rest else ""
    if has_stray_bytes(name):
        raise UsageError("the path is not UTF-8; save the listing as UTF-8")
    return udigs.parse(udig), os.fsdecode(_ESCAPE.sub(_unescape, name.encode()))


def _unescape(match: re.Match[bytes]) -> bytes:
    if not match[1]:
        raise UsageError(r"a backslash in a path must be written \\; folders are separated by /")
    return b"\\" if match[1] == b"\\" else bytes([int(match[1][1:], 16)])


def _sum_path(line: re.Match[str]) -> str:
    """The name's bytes stand as they are, unless the line begins with a backslash."""

    def unescape(match: re.Match[str]) -> str:
        if not (match[1] and line["escaped"]):
            raise UsageError("the path has a stray backslash; folders are separated by /")
        return {"n": "\n", "r": "\r"}.get(match[1], "\\")

    path = _SUM_ESCAPE.sub(unescape, line["path"] or "")
    return os.fsdecode(path.encode("utf-8", "surrogateescape"))


def read_listing(stream: io.BufferedReader, name: str) -> Iterator[tuple[str, str] | UsageError]:
    """Yield each line's udig or bare digest and its path, or the error that names the line."""
    for number, line in content_lines(stream, name):
        try:
            yield parse_entry(line)
        except UsageError as error:
            yield UsageError(f"{name}, line {number}: {error}")
