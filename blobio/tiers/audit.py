"""The audit chains of the servers that keep their records in another's store."""

from __future__ import annotations

from collections.abc import Callable

from blobio.records.format import MAX_RECORD, is_record
from blobio.udig import is_empty, is_valid

HEADS = "audit/"  # then a root's identity: in a bucket, the name of its newest wrap set
START = MAX_RECORD + 1


def may_be_audit(udig: str, start_of: Callable[[str], bytes | None]) -> bool:
    """Is a blob a log, or a set of logs? Nobody upstream knows where a cache's chain begins.

    `start_of` gives at least START bytes of a blob, or None if it cannot be had.
    """
    if (start := start_of(udig)) is None or is_record(line := _first_line(start)):
        return True
    if not is_valid(member := line.decode("latin-1")):
        return False
    start = None if is_empty(member) else start_of(member)
    return start is None or is_record(_first_line(start))  # the log may be on its way up


def _first_line(start: bytes) -> bytes:
    line, newline, _ = start[:START].partition(b"\n")
    return line if newline else b""
