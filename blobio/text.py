"""Text at the edges: files as people save them, and strangers' words made safe to print."""

from __future__ import annotations

import io

from blobio.errors import UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

MAX_LINE = 64 << 10
_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (b"\xff\xfe\0\0", "utf-32"),
    (b"\0\0\xfe\xff", "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) >= 2 and start[:2].count(0) == 1:
        return "utf-16-le" if start[1] == 0 else "utf-16-be"
    return "utf-8"


def decoded(stream: io.BufferedReader) -> io.TextIOWrapper:
    """Read UTF-8, UTF-16 or UTF-32 with any line ending. Stray bytes become surrogates."""
    return io.TextIOWrapper(stream, _encoding_of(stream.peek(4)), "surrogateescape")


def numbered_lines(stream: io.BufferedReader, name: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number, less its ending and any byte-order mark."""
    text = decoded(stream)
    number = 0
    try:
        while line := text.readline(MAX_LINE + 1):
            number += 1
            line = line.removesuffix("\n")
            if len(line) > MAX_LINE:
                raise UsageError(f"{name}, line {number}: longer than {MAX_LINE} characters")
            yield number, line.removeprefix("\ufeff")
    except UnicodeError:
        raise UsageError(f"{name}: not valid {text.encoding}; save it as UTF-8") from None
    finally:
        if not text.closed:
            text.detach()


def content_lines(stream: io.BufferedReader, name: str) -> Iterator[tuple[int, str]]:
    """Like `numbered_lines`, without the blank ones and those that begin with #."""
    for number, line in numbered_lines(stream, name):
        if line.strip() and not line.lstrip().startswith("#"):
            yield number, line


def has_stray_bytes(text: str) -> bool:
    """Did `decoded` meet bytes that are not UTF-8?"""
    return any("\udc80" <= char <= "\udcff" for char in text)


def one_line(text: str) -> str:
    r"""Write as `\xNN` every byte that could end a line, move a cursor or hide."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escaped(char) for char in text)


def _escaped(char: str) -> str:
    errors = "surrogateescape" if has_stray_bytes(char) else "surrogatepass"
    return "".join(f"\\x{byte:02x}" for byte in char.encode("utf-8", errors))
