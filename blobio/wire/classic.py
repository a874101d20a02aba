"""The lines of the one-stage and two-stage dialects."""

from __future__ import annotations

from blobio import udig as udigs
from blobio.errors import UsageError

VERBS = ("get", "put", "take", "give", "eat", "wrap", "roll")
OK, NO = b"ok\n", b"no\n"
MAX_LINE = 160  # a verb, a space, the longest udig of the grammar and CRLF come to 144
NO_END = "the request line has no end"


def format_request(verb: str, udig: str = "") -> bytes:
    return (f"{verb} {udig}\n" if udig else f"{verb}\n").encode()


def parse_request(line: bytes) -> tuple[str, str]:
    """Return the verb and the udig, which is empty for wrap."""
    if line[-1:] != b"\n":
        raise UsageError(NO_END)
    verb, _, udig = line[:-1].removesuffix(b"\r").decode("latin-1").partition(" ")
    if verb not in VERBS:
        raise UsageError(f"unknown verb {verb[:40]!r}")
    if verb != "wrap":
        return verb, udigs.check(udig)
    if udig:  # but the first C client does send a space
        raise UsageError("wrap takes no udig")
    return verb, ""


def is_ok(line: bytes) -> bool:
    return line in (OK, b"ok\r\n")
