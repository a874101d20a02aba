"""Walking from a wrap set back through every earlier log."""

from __future__ import annotations

import io
from collections import deque
from collections.abc import Callable, Iterator

from blobio.blob import Blob
from blobio.errors import Denied, Refused, UsageError, VerificationError
from blobio.records.reader import ChunkStream, Record, read_records
from blobio.records.wraps import parse_set
from blobio.udig import check


class Chain:
    """A set names logs, and each log's wrap records name earlier sets, rolled or not."""

    def __init__(self, open_blob: Callable[[str], Blob]) -> None:
        self.logs = 0
        self.blobs: set[str] = set()  # every set and log that has been named
        self.breaks: list[str] = []
        self._open = open_blob
        self._sets: deque[tuple[str, str]] = deque()
        self._unlinked: list[str] = []  # logs that do not begin with a wrap
        self._alone: set[str] = set()  # logs that were once the only one unrolled

    def start_from(self, name: str, referrer: str = "the start") -> None:
        if name not in self.blobs:
            self.blobs.add(name)
            self._sets.append((name, referrer))

    def start_from_file(self, path: str) -> None:
        """Begin at the wraps that a log on disk records."""
        try:
            with open(path, "rb") as file:
                for batch in read_records(file, path):
                    self._follow(batch, path)
        except (Refused, UsageError) as error:
            self._break(path, error)

    def _follow(self, records: list[Record], referrer: str) -> None:
        for record in records:
            if _is_link(record):
                self.start_from(record[3], referrer)

    def records(self) -> Iterator[list[Record]]:
        """Yield the records, the newest log first. `breaks` is complete when they end."""
        while self._sets:
            name, referrer = self._sets.popleft()
            for log in self._unseen_members(name, referrer):
                yield from self._read_log(log, name)
        firsts = [log for log in self._unlinked if log in self._alone][-1:]
        self.breaks += [
            f"log {log} does not begin with the record of a wrap, and is not the first log"
            for log in self._unlinked
            if log not in firsts
        ]

    def _unseen_members(self, name: str, referrer: str) -> list[str]:
        try:
            with self._open(check(name)) as blob:
                members = list(parse_set(name, blob.chunks()))
        except (Refused, UsageError, VerificationError) as error:
            self._break(f"set {name}, named by {referrer}", error)
            return []
        if len(members) == 1:
            self._alone.add(members[0])
        unseen = [log for log in dict.fromkeys(members) if log not in self.blobs]
        self.blobs.update(unseen)
        return unseen

    def _read_log(self, log: str, named_by: str) -> Iterator[list[Record]]:
        first: Record | None = None
        try:
            with self._open(check(log)) as blob:
                for batch in read_records(io.BufferedReader(ChunkStream(blob.chunks())), log):
                    first = first or next(iter(batch), None)
                    self._follow(batch, f"log {log}")
                    yield batch
        except (Refused, UsageError, VerificationError) as error:
            self._break(f"log {log}, in set {named_by}", error)
            return
        self.logs += 1
        if first is None or not _is_link(first):
            self._unlinked.append(log)

    def _break(self, place: str, error: Exception) -> None:
        if isinstance(error, Denied):  # that says nothing about the chain
            raise error
        self.breaks.append(f"{place}: {error}")


def _is_link(record: Record) -> bool:
    return record[2] == "wrap" and record[4] == "ok"
