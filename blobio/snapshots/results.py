"""What a save and a restore tell their caller."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

from blobio.errors import Failure
from blobio.names import Version


class Problem(NamedTuple):
    """What became of one path, if it was not simply saved or restored."""

    path: str
    reason: str
    error: Failure | None = None  # None if nothing is amiss, as when a socket is skipped


Report = Callable[[Problem], None]


class Saved(NamedTuple):
    version: Version
    entries: int  # files, folders and links
    size: int
    bytes_read: int
    bytes_sent: int


class Restored(NamedTuple):
    written: int  # files and links
    unchanged: int
    bytes_fetched: int


def failed(path: str, error: Failure, outcome: str) -> Problem:
    cause = error.strerror if isinstance(error, OSError) and error.strerror else error
    return Problem(path, f"{outcome}: {cause}", error)


def raise_failures(problem: Problem) -> None:
    """The report for a caller that gives none, so that nothing passes in silence."""
    if isinstance(error := problem.error, OSError):
        raise OSError(error.errno, error.strerror, problem.path)
    if error:
        raise type(error)(f"{problem.path}: {error}")
    warnings.warn(f"{problem.path}: {problem.reason}", stacklevel=1)
