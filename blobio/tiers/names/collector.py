"""Removing from a bucket what no name reaches, while any number of roots use it."""

from __future__ import annotations

import contextlib
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence

from blobio.blob import Blob
from blobio.errors import (
    BlobioError,
    Corrupt,
    NotFound,
    Unavailable,
    UsageError,
    VerificationError,
    not_found,
)
from blobio.tenure import OWNED
from blobio.tiers.bucket import FOLDERS, Bucket
from blobio.tiers.names import history
from blobio.tiers.names.pins import Lease, PinReader
from blobio.tiers.names.walk import Walk, scratch_database
from blobio.tiers.s3.conditional import Registers
from blobio.tiers.s3.service import MOST_KEYS
from blobio.unix.parallel import batched

Blobs = Sequence[tuple[str, int]]
Candidate = tuple[str, str, int]  # an item as pins have it, its folder, and its size

_SCHEMA = """
CREATE TABLE candidates (item TEXT, folder TEXT, size INTEGER, PRIMARY KEY (item, folder));
CREATE TABLE pinned (item TEXT PRIMARY KEY) WITHOUT ROWID;
"""


def collect(
    bucket: Bucket,
    registers: Registers,
    tenures: Sequence[int],
    *,
    delete: bool,
    grace: float,
    find: Callable[[str], Blob | None] = lambda _: None,
    spare: Callable[[Sequence[str]], Iterable[bool]] = lambda udigs: [False] * len(udigs),
) -> Iterator[Blobs]:
    """Yield the blobs of these tenures that are, or would be, removed.

    `find` may have a node nearer at hand. `spare` says which blobs must stay all the same.
    """
    with contextlib.ExitStack() as stack:
        sql = stack.enter_context(scratch_database(Walk.SCHEMA + _SCHEMA))
        lease = stack.enter_context(Lease(bucket.s3, registers)) if delete else None
        sweep = _Sweep(bucket, sql, lease, PinReader(bucket.s3, grace, tidy=delete), find)
        sweep.mark(registers, tenures)
        refusal: BlobioError | None = None
        for batch in sweep.unreached():
            blobs = [each for each in batch if not each[0].startswith(history.FOLDER)]
            verdicts = zip(blobs, spare([udig for udig, _, _ in blobs]), strict=True)
            spared = {each for each, is_spared in verdicts if is_spared}
            gone, refusals = sweep.remove([each for each in batch if each not in spared])
            refusal = refusal or next(iter(refusals.values()), None)
            lost = {item: size for item, _, size in gone if not item.startswith(history.FOLDER)}
            # To lose a collectable copy of a blob that is also owned is no loss.
            owned = {} if OWNED in tenures else bucket.sizes_in(OWNED, list(lost))
            yield [blob for blob in lost.items() if blob[0] not in owned]
        if refusal:
            raise refusal


class _Sweep:
    def __init__(
        self,
        bucket: Bucket,
        sql: sqlite3.Connection,
        lease: Lease | None,
        pins: PinReader,
        find: Callable[[str], Blob | None],
    ) -> None:
        self._bucket = bucket
        self._sql = sql
        self._lease = lease
        self._pins = pins
        self._walk = Walk(sql, bucket, find)

    def _tick(self) -> None:
        if self._lease:
            self._lease.renew()

    def _add_candidates(self, candidates: Sequence[Candidate]) -> None:
        self._sql.executemany("INSERT OR IGNORE INTO candidates VALUES (?, ?, ?)", candidates)
        self._tick()

    def mark(self, registers: Registers, tenures: Sequence[int]) -> None:
        try:
            self._read_names(registers)
            self._walk.run(self._tick)
            for tenure in tenures:
                for entries in batched(self._bucket.entries(tenure), MOST_KEYS):
                    self._add_candidates([(e.key, FOLDERS[tenure], e.size) for e in entries])
            self._check_reached([tenure for tenure in FOLDERS if tenure not in tenures])
        except (NotFound, Corrupt, UsageError, VerificationError) as error:
            raise Corrupt(
                f"nothing was removed, since a name reaches what cannot be read ({error}); "
                "save it again or forget it"
            ) from None

    def _read_names(self, registers: Registers) -> None:
        for entries in batched(self._bucket.s3.entries(history.FOLDER), 64):
            self._add_candidates([(history.FOLDER + e.key, "", 0) for e in entries if not e.size])
            names = [entry.key for entry in entries if entry.size]
            values = self._bucket.readers.map(registers.read, [history.FOLDER + n for n in names])
            for name, value in zip(names, values, strict=True):
                lines = history.parse_history(name, value.data)
                self._walk.add((version.udig, is_node) for version, is_node in lines)

    def _check_reached(self, unlisted_tenures: Sequence[int]) -> None:
        query = "SELECT 1 FROM candidates WHERE item = ?"
        for page in self._walk.pages(MOST_KEYS):
            rest = [udig for udig in page if not self._sql.execute(query, (udig,)).fetchone()]
            found = self._bucket.locate(rest, unlisted_tenures)
            if missing := next((udig for udig in rest if udig not in found), None):
                raise not_found(missing)
            self._tick()

    def unreached(self) -> Iterator[list[Candidate]]:
        rows = self._sql.execute("SELECT item, folder, size FROM candidates ORDER BY 1, 2")
        for batch in batched(rows, MOST_KEYS):
            self._tick()
            if garbage := [row for row in batch if row[0] not in self._walk]:
                yield garbage

    def _unpinned(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        for items in self._pins.news():
            self._sql.executemany("INSERT OR IGNORE INTO pinned VALUES (?)", zip(items))
        query = "SELECT 1 FROM pinned WHERE item = ?"
        return [row for row in candidates if not self._sql.execute(query, row[:1]).fetchone()]

    def remove(self, doomed: list[Candidate]) -> tuple[list[Candidate], dict[str, BlobioError]]:
        """Return those that went, and the bucket's refusals by key."""
        doomed, lease = self._unpinned(doomed), self._lease
        for _ in range(3):
            if not (doomed and lease):
                return doomed, {}
            lease.condemn([item for item, _, _ in doomed])
            doomed = self._unpinned(doomed)
            if lease.is_fresh():
                refusals = lease.delete([folder + item for item, folder, _ in doomed])
                lease.condemn(())
                return [row for row in doomed if row[1] + row[0] not in refusals], refusals
        raise Unavailable(f"{self._bucket.s3.url} is too slow to prune safely; try again")
