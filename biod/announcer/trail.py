"""Reading the request records in order, from the live log back through wraps and rolls."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

from blobio.errors import BlobioError, Refused
from blobio.records.format import MAX_RECORD, is_record
from blobio.records.wraps import parse_set
from blobio.root import Root
from blobio.udig import is_valid
from blobio.unix.disk import Descriptor, read_span


class Cursor(NamedTuple):
    """A log is known by its first record, that of the wrap before it. The oldest log has none."""

    head: bytes
    offset: int


class BrokenChain(BlobioError):
    """A log that is still needed has been rolled and then taken."""


class Trail:
    def __init__(self, root: Root) -> None:
        self._root = root

    def beginning(self, since: float) -> Cursor:
        """Return the start of the log that was live at a time."""
        with self._root.log.hold() as held:
            head = _head(os.pread(held.fd, MAX_RECORD + 1, 0))
        try:
            while head and _time_of(head) >= since:
                _, head = self._log_before(head)
        except BrokenChain:
            pass
        return Cursor(head, 0)

    def read(self, cursor: Cursor) -> Iterator[tuple[bytes, Cursor]]:
        """Yield runs of whole records up to the present, each with the cursor that follows it."""
        with self._root.log.hold() as held:
            size, live = held.size, Descriptor(os.dup(held.fd))
        with live:
            live_head = head = _head(os.pread(live.fd, MAX_RECORD + 1, 0))
            wrapped = []
            while head != cursor.head:
                udig, head = self._log_before(head)
                wrapped.append((udig, head))
            offset = cursor.offset
            for udig, head in reversed(wrapped):
                yield from _runs(self._read_wrapped(udig, offset), Cursor(head, offset))
                offset = 0
            # The cursor must never be more durable than the records before it.
            self._root.disk.sync_all([live.fd])
            offset = offset if offset <= size else 0  # someone emptied the log
            yield from _runs(read_span(live.fd, offset, size), Cursor(live_head, offset))

    def _log_before(self, head: bytes) -> tuple[str, bytes]:
        """Return the udig and the head of the log that a wrap's record closed."""
        if not head:
            raise BrokenChain("the records no longer lead back to the last one announced")
        name = head.split(b"\t")[3].decode()
        try:
            udig = next(parse_set(name, self._read_blob(name, 0)))
        except (BrokenChain, Refused):
            return self._unrolled_before(head)
        return udig, self._head_of(udig)

    def _unrolled_before(self, head: bytes) -> tuple[str, bytes]:
        """Do without a set that was taken. Wraps begin in turn, so their times order the logs."""
        heads = [(self._head_of(udig), udig) for udig in self._root.wraps.unrolled()]
        if not (earlier := [entry for entry in heads if entry[0] < head]):
            raise BrokenChain("a wrap set was taken before its records were announced")
        return max(earlier)[1], max(earlier)[0]

    def _head_of(self, udig: str) -> bytes:
        return _head(next(self._read_wrapped(udig, 0), b""))

    def _read_wrapped(self, udig: str, offset: int) -> Iterator[bytes]:
        try:
            file = Descriptor(os.open(f"{self._root.wraps.folder}/{udig}.brr", os.O_RDONLY))
        except FileNotFoundError:
            yield from self._read_blob(udig, offset)
        else:
            with file:
                yield from read_span(file.fd, offset, os.fstat(file.fd).st_size)

    def _read_blob(self, udig: str, offset: int) -> Iterator[bytes]:
        try:
            if not is_valid(udig):
                raise Refused("its algorithm is unknown")
            with self._root.store.open(udig) as blob:
                yield from blob.range(offset, blob.size)
        except Refused:
            raise BrokenChain(f"the log {udig} went before its records were announced") from None


def _head(start: bytes) -> bytes:
    line = start[: MAX_RECORD + 1].partition(b"\n")[0]
    is_wrap = is_record(line) and line.split(b"\t")[2:5:2] == [b"wrap", b"ok"]
    return line if is_wrap else b""


def _time_of(record: bytes) -> float:
    return datetime.fromisoformat(record.partition(b"\t")[0].decode()).timestamp()


def _runs(chunks: Iterable[bytes], start: Cursor) -> Iterator[tuple[bytes, Cursor]]:
    rest, offset = b"", start.offset
    for chunk in chunks:
        offset += len(chunk)
        records, _, rest = (rest + chunk).rpartition(b"\n")
        rest = rest[-MAX_RECORD:]
        yield records, Cursor(start.head, offset - len(rest))
