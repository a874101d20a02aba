"""Records from a file or a blob, validated, a block at a time."""

from __future__ import annotations

import functools
import io
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from blobio.errors import Refused, UsageError
from blobio.records.format import FIELDS, MAX_RECORD, PATTERN
from blobio.text import decoded

# start_time, netflow, verb, udig, chat_history, blob_size, wall_duration
Record = tuple[str, str, str, str, str, str, str]

_BLOCK = 256 << 10
_LINES = re.compile(f"^{PATTERN}$", re.MULTILINE | re.ASCII)
_LARGEST_SIZE = str((1 << 63) - 1)


class BadRecord(Refused):
    """A line that is no record."""

    errno = 22


@functools.lru_cache(maxsize=4096)
def utc_minute(minute_and_zone: str) -> str:
    """Turn `2026-12-20T06:01+02:00` into `2026-12-20T04:01`. Raise ValueError if it is no time."""
    try:
        return datetime.fromisoformat(minute_and_zone).astimezone(UTC).isoformat()[:16]
    except OverflowError:
        raise ValueError(minute_and_zone) from None


def read_records(stream: io.BufferedReader, name: str) -> Iterator[list[Record]]:
    """Yield the records in batches. Raise BadRecord, which names the line, at the first bad one."""
    text = decoded(stream)
    before = 0
    try:
        while block := text.read(_BLOCK):
            block = (block + text.readline(MAX_RECORD + 2)).removesuffix("\n")
            records: list[Record] = _LINES.findall(block)
            lines = block.count("\n") + 1
            if len(records) == lines and _are_sound(records):
                yield records
            else:
                yield from _read_slowly(block, name, before)
            before += lines
    except UnicodeError:
        raise UsageError(f"{name}: not valid {text.encoding}; save it as UTF-8") from None


def _are_sound(records: list[Record]) -> bool:
    """Check what a pattern cannot: the calendar, and that sizes are below 2^63."""
    try:
        for minute in {record[0][:16] + record[0][29:] for record in records}:
            utc_minute(minute)
    except ValueError:
        return False
    return not any(len(record[5]) == 19 and record[5] > _LARGEST_SIZE for record in records)


def _read_slowly(block: str, name: str, before: int) -> Iterator[list[Record]]:
    records: list[Record] = []
    for number, line in enumerate(block.split("\n"), before + 1):
        line = line.removeprefix("\ufeff")
        if found := _LINES.findall(line):
            records += found
        if line.strip() and not (found and _are_sound(found)):
            yield records[: len(records) - len(found)]
            raise BadRecord(f"{name}, line {number}: {_diagnose(line)}")
    yield records


def _diagnose(line: str) -> str:
    if len(line) > MAX_RECORD:
        return f"longer than {MAX_RECORD} bytes"
    values = line.split("\t")
    if len(values) != len(FIELDS):
        return f"expected {len(FIELDS)} fields separated by tabs, and found {len(values)}"
    for (field, pattern), value in zip(FIELDS.items(), values, strict=True):
        if not re.fullmatch(pattern, value, re.ASCII):
            return f"bad {field} {value[:150]!r}"
    if len(values[5]) == 19 and values[5] > _LARGEST_SIZE:
        return f"blob_size {values[5]} is not below 2^63"
    return f"start_time {values[0]} is not in the calendar"


class ChunkStream(io.RawIOBase):
    """A blob's chunks as a file."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count
