"""Messages on stderr, and exit statuses."""

from __future__ import annotations

import sys

from blobio.errors import Refused, UsageError, describe
from blobio.text import one_line

OK, NO, USAGE, FAILED = 0, 1, 2, 3


def say(message: str) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""  # a progress bar may be on this line
    sys.stderr.write(f"{clear}blobio: {one_line(message)}\n")


def report(error: BaseException, subject: str = "") -> int:
    """Say what went wrong, and return the exit status for it."""
    message = describe(error)
    say(f"{subject}: {message}" if subject and not message.startswith(subject) else message)
    return NO if isinstance(error, Refused) else USAGE if isinstance(error, UsageError) else FAILED


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
