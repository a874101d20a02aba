"""Walking from a wrap set back through every earlier log."""

from __future__ import annotations

import io
from collections import deque
from collections.abc import Iterator

from blobio.audit.records import ChunkStream, Record, read_records
from blobio.errors import Denied, Refused, UsageError, VerificationError
from blobio.spool.wraps import parse_set
from blobio.transport.base import Transport
from blobio.udig import check


class Chain:
    """A set names logs, and each log's wrap records name earlier sets, rolled or not."""

    def __init__(self, transport: Transport, newest_set: str) -> None:
        self.logs = 0
        self.breaks: list[str] = []
        self._transport = transport
        self._sets = deque([(newest_set, "the start")])
        self._seen = {newest_set}
        self._unlinked: list[str] = []  # logs that do not begin with a wrap
        self._alone: set[str] = set()  # logs that were once the only one unrolled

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
            with self._transport.open(check(name)) as blob:
                members = list(parse_set(name, blob.chunks()))
        except (Refused, UsageError, VerificationError) as error:
            self._break(f"set {name}, named by {referrer}", error)
            return []
        if len(members) == 1:
            self._alone.add(members[0])
        unseen = [log for log in dict.fromkeys(members) if log not in self._seen]
        self._seen.update(unseen)
        return unseen

    def _read_log(self, log: str, named_by: str) -> Iterator[list[Record]]:
        first: Record | None = None
        try:
            with self._transport.open(check(log)) as blob:
                for batch in read_records(io.BufferedReader(ChunkStream(blob.chunks())), log):
                    first = first or next(iter(batch), None)
                    for record in batch:
                        if _is_link(record) and record[3] not in self._seen:
                            self._seen.add(record[3])
                            self._sets.append((record[3], f"log {log}"))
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
