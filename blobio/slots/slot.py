"""A slot, as the Python API presents it."""

from __future__ import annotations

import dataclasses
import io
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import TYPE_CHECKING, TypeVar

from blobio.errors import BlobioError, NotFound, SourceChanged, UsageError
from blobio.files.output import save
from blobio.slots import deleting, patience
from blobio.slots.calls import Calls, back_off
from blobio.slots.caps import READ, Cap, key_of
from blobio.slots.checking import health_of, verify_all
from blobio.slots.errors import NotEnoughShares, UncoordinatedWrite, warn
from blobio.slots.layout import Shape, Version
from blobio.slots.policy import Policy
from blobio.slots.reader import Reader
from blobio.slots.report import Health
from blobio.slots.segment_buffer import SegmentBuffer, chunks_of
from blobio.slots.server import Server
from blobio.slots.settling import survey_to_read
from blobio.slots.share import Home, Share
from blobio.slots.survey import Survey
from blobio.slots.writer import Writer

if TYPE_CHECKING:
    from blobio.files.output import Writable
    from blobio.files.source import Data, Path

Result = TypeVar("Result")

_READ_ATTEMPTS = 10
_TO_THE_END = (1 << 63) - 1


def _require_position(name: str, value: int) -> None:
    if not isinstance(value, int) or not 0 <= value <= _TO_THE_END:
        raise UsageError(f"{name} must be from 0 to 2**63 - 1")


def _joined(chunks: Iterator[bytes]) -> bytes:
    whole = io.BytesIO()  # unlike join, it does not hold the pieces and the whole at once
    whole.writelines(chunks)
    return whole.getvalue()


class Slot:
    """One slot on one grid. Get it from a Grid. Threads may share it; their calls take turns."""

    def __init__(
        self,
        servers: Sequence[Server],
        cap: Cap,
        policy: Policy,
        writer_for: Callable[[Cap], Writer],
        first: Version | None = None,
    ) -> None:
        self._servers = servers
        self._cap = cap
        self._policy = policy
        self._writer_for = writer_for
        self._lock = threading.RLock()
        self._base = first  # the version whose contents the caller knows
        self._highest = 0  # the sequence number last read or written
        self._damaged: list[Share] = []  # what the last read found, and a header does not show

    @property
    def cap(self) -> Cap:
        return self._cap

    def __repr__(self) -> str:
        return f"<slot {self._cap.storage_index}>"

    @property
    def _writer(self) -> Writer:
        return self._writer_for(self._cap)

    def read(self, offset: int = 0, length: int | None = None) -> bytes:
        """Return the newest recoverable version, or a range of it, cut to its end."""
        with self._lock:
            data, doubt = self._read(offset, length, _joined, self._survey_to_read)
        if doubt:
            warn(doubt)
        return data

    def read_into(
        self, target: Path | Writable, offset: int = 0, length: int | None = None
    ) -> None:
        """Write a file of any size to a path, whole or not at all, or to a binary stream."""
        has_begun = False

        def deliver(chunks: Iterator[bytes]) -> None:
            nonlocal has_begun
            first = list(islice(chunks, 1))
            has_begun = True
            save(chain(first, chunks), target)

        with self._lock:
            _, doubt = self._read(
                offset, length, deliver, self._survey_to_read, can_restart=lambda: not has_begun
            )
        if doubt:
            warn(doubt)

    def _read(
        self,
        offset: int,
        length: int | None,
        consume: Callable[[Iterator[bytes]], Result],
        take_survey: Callable[[], Survey],
        can_restart: Callable[[], bool] = lambda: True,
    ) -> tuple[Result, str]:
        """Return the result, and any reason to doubt that it is of the latest version."""
        length = _TO_THE_END if length is None else length
        _require_position("offset", offset)
        _require_position("length", length)
        read_key, attempt = key_of(self._cap, READ), 0
        survey = take_survey()
        try:
            while True:
                version = self._choose(survey)
                try:
                    chunks = Reader(survey, version).plaintext(read_key, offset, offset + length)
                    result = consume(chunks)
                    break
                except NotEnoughShares:
                    if not can_restart() or survey.best() in (None, version):
                        raise
                except SourceChanged:
                    attempt += 1
                    if not can_restart() or attempt == _READ_ATTEMPTS:
                        raise
                    back_off(attempt)
                    survey = take_survey()
        finally:
            survey.warn_of_damage()
        self._know(version)
        self._damaged = survey.damaged()
        return result, survey.doubt(version)

    def _know(self, version: Version) -> None:
        self._base, self._highest = version, version.sequence

    def _survey_to_read(self) -> Survey:
        return survey_to_read(self._servers, self._cap, patience.READ)

    def _choose(self, survey: Survey) -> Version:
        """Return the best version, unless this handle knows that absent servers have a later."""
        seen = self._highest
        if (best := survey.best()) is None or best.sequence < seen:
            if best:
                survey.gather_the_rest()
            best = survey.require_best()
            if best.sequence < seen and survey.absent():
                lack = f"version {seen} was seen before, and only {best.sequence} can be had now"
                raise survey.failure(lack, is_total=False)
        return best

    def overwrite(self, data: Data) -> None:
        """Replace the contents, whatever they are, with bytes, a pathlib.Path's or a stream's."""
        with self._lock, SegmentBuffer(data) as segments:
            chunks, writer = chunks_of(data), self._writer
            survey = writer.survey()
            if (newest := survey.newest()) is None:
                raise survey.shortage(None)
            shape = Shape.usual(*newest.shape[:3])
            segments.encrypt(chunks, shape, key_of(self._cap, READ))
            if not isinstance(data, bytes | bytearray | memoryview):  # reading may have been slow
                survey = writer.survey()
            self._know(writer.replace(survey, shape, segments, None))

    def update(self, data: Data) -> None:
        """Replace the contents that this handle last read or replaced, unless they changed."""
        with self._lock, SegmentBuffer(data) as segments:
            writer, base = self._writer, self._base
            if base is None:
                raise UsageError("update follows a read; to replace unseen contents, overwrite")
            shape = Shape.usual(*base.shape[:3])
            segments.encrypt(chunks_of(data), shape, key_of(self._cap, READ))
            survey = writer.survey()
            survey.recall(self._damaged)
            if (best := self._choose(survey)) != base:
                raise UncoordinatedWrite(
                    f"{survey.index}: uncoordinated write: version {base.sequence} was read, and "
                    f"the slot has since changed to {best.sequence}; nothing was written"
                )
            self._know(writer.replace(survey, shape, segments, base))

    def modify(self, change: Callable[[bytes], bytes], *, attempts: int = 30) -> bytes:
        """Read, apply `change` and update, until no other writer is in the way.

        Return the new contents. `change` is called again after a collision, but only the last
        call's result takes effect. After OutcomeUnknown it may have; after any other error, not.
        """
        if attempts < 1:
            raise UsageError("attempts must be at least 1")
        with self._lock:
            writer, attempt = self._writer, 0  # a weaker cap is refused before `change` runs
            while True:
                old, doubt = self._read(0, None, _joined, writer.survey)
                started, new = time.monotonic(), change(old)
                if not isinstance(new, bytes | bytearray | memoryview):
                    raise UsageError(f"the change must return bytes, not {type(new).__name__}")
                try:
                    if new != old or doubt:  # what is returned must be sure to last
                        self.update(new)
                    return bytes(new)
                except UncoordinatedWrite:
                    if (attempt := attempt + 1) == attempts:
                        raise
                    back_off(attempt, time.monotonic() - started)

    def edit(self, offset: int, data: Data) -> None:
        """Write at an offset from 0 to the file's size. The file grows if it must."""
        _require_position("offset", offset)
        self._edit(offset, data)

    def append(self, data: Data) -> None:
        self._edit(None, data)

    def _edit(self, offset: int | None, data: Data) -> None:
        with self._lock:
            writer, chunks = self._writer, filter(None, chunks_of(data))
            first = list(islice(chunks, 1))
            survey = writer.survey()
            try:
                size = self._choose(survey).shape.size
                if offset is not None and offset > size:
                    raise UsageError(f"offset {offset} is past the slot's end, at {size}")
                if first:
                    start = size if offset is None else offset
                    self._highest = writer.edit(survey, start, chain(first, chunks)).sequence
            finally:
                survey.warn_of_damage()

    def check(self, *, quick: bool = False) -> Health:
        """Verify every share; with `quick`, only its signature. Any cap will do."""
        with self._lock:
            take_survey = partial(survey_to_read, self._servers, self._cap, patience.IN_DOUBT)
            return health_of(self._inspect(quick, take_survey))

    def _inspect(self, quick: bool, take_survey: Callable[[], Survey]) -> Survey:
        for attempt in range(_READ_ATTEMPTS):
            survey = take_survey()
            if not survey.answers:
                raise survey.shortage(None)
            if not quick:
                verify_all(survey)
            if not survey.is_outdated:
                return survey
            back_off(attempt)
        raise SourceChanged(f"{self._cap.storage_index}: keeps changing; try again")

    def repair(self, *, force: bool = False) -> Health:
        """Replace bad, stale and missing shares. Return the health that results.

        `force` gives up the servers that are down, and any newer version that they may have.
        """
        with self._lock:
            writer = self._writer
            survey = self._inspect(False, partial(writer.survey, patience.IN_DOUBT))
            if not writer.repair(survey, force):
                return health_of(survey)
            return dataclasses.replace(self.check(), was_repaired=True)

    def delete(self, *, force: bool = False) -> int:
        """Remove every share, for good. Return how many. `force` skips servers that are down."""
        with self._lock:
            return deleting.delete(self._servers, self._cap, force)

    def renew(self) -> int:
        """Add or renew this client's lease on every share. Return how many servers did so."""
        survey = Survey(self._servers, self._cap).gather(patience.WRITE)
        calls: Calls[Home, None] = Calls()
        for home in survey.homes():
            if home.shares:
                secrets = self._policy.lease(self._cap, home.node_id)
                calls.start(home, partial(home.server.lease, home.index, *secrets))
        if not calls.pending:
            raise survey.shortage(None)
        renewed = 0
        for home, outcome in calls.outcomes():
            if not isinstance(outcome, BlobioError):
                renewed += 1
            elif not isinstance(outcome, NotFound):
                survey.failures[home.server] = outcome
        if not renewed:
            raise survey.failure("no lease was renewed", is_total=True)
        if survey.absent():
            warn(f"some leases may not have been renewed{survey.absences()}")
        return renewed
