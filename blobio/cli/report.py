"""Messages on stderr, exit statuses, and lists for programs."""

from __future__ import annotations

import sys

from blobio.errors import NotFound, Refused, UsageError, describe
from blobio.text import one_line
from blobio.udig import fits_grammar

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

OK, NO, USAGE, FAILED = 0, 1, 2, 3
ENOENT_WORDS = "No such file or directory"  # what the content store's spec calls a missing blob


def say(message: str) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
    sys.stderr.write(f"{clear}blobio: {one_line(message)}\n")


def explain(error: BaseException) -> str:
    """Describe an error. On the wire a missing blob has the spec's words, which mislead people."""
    subject, _, cause = (message := describe(error)).rpartition(": ")
    is_blob = fits_grammar(subject.rpartition(" ")[2])
    if isinstance(error, NotFound) and is_blob and cause == ENOENT_WORDS:
        return f"{subject}: no such blob"
    return message


def report(error: BaseException, subject: str = "") -> int:
    """Say what went wrong, and return the exit status for it."""
    message = explain(error)
    say(f"{subject}: {message}" if subject and not message.startswith(subject) else message)
    return NO if isinstance(error, Refused) else USAGE if isinstance(error, UsageError) else FAILED


def print_json_array(items: Iterable[object]) -> None:
    """Print an item on each line, as it comes. A failure leaves the array unclosed."""
    import json

    before = "[\n"
    for item in items:
        sys.stdout.write(before + json.dumps(item))
        before = ",\n"
    print("[]" if before == "[\n" else "\n]")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
