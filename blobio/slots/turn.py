"""One writer's turn at a slot: its ballot, and calls that fail where anyone else has written.

Each call tests that a server's shares are as the survey saw them, or as this turn left them.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

from blobio.errors import EPERM, BlobioError, Denied, NoSpace, ProtocolError, TooLarge, Unavailable
from blobio.slots import patience, wire
from blobio.slots.caps import WRITE, key_of
from blobio.slots.errors import UncoordinatedWrite, warn
from blobio.slots.layout import LAST_SEQUENCE, STAMP, Shape, Version
from blobio.slots.policy import Policy
from blobio.slots.share import Home
from blobio.slots.streams import CallStream, CallStreams
from blobio.slots.survey import Survey
from blobio.slots.trailer import CHECKSUM_SIZE, Ballot, Proposal, Trailer

_LAST_BYTES = (-CHECKSUM_SIZE, CHECKSUM_SIZE)
_NOTHING_CHANGED = (EPERM, Denied.errno, NoSpace.errno, TooLarge.errno)


class Mark(NamedTuple):
    """What a share is known to hold."""

    stamp: bytes
    last_bytes: bytes
    end: int
    proposal: Proposal | None


class Change(NamedTuple):
    """The last steps of a call, and the marks that it leaves: None for a share that is deleted."""

    steps: bytes
    marks: Mapping[int, Mark | None]


class Turn:
    def __init__(self, survey: Survey, policy: Policy, shape: Shape, ballot: Ballot) -> None:
        self.survey = survey
        self.policy = policy
        self.ballot = ballot
        self.electorate = survey.electorate()
        self.promised: set[Home] = set()
        self._rejected: set[Home] = set()
        self.touched: set[Home] = set()  # since the promises: they accepted a call, or may have
        self.happy = min(policy.happy or 0, shape.n)
        self._n = shape.n
        self._write_key = key_of(survey.cap, WRITE)
        self._changes: dict[CallStream, Change] = {}
        self._accepted: set[Home] = set()
        self.marks = {
            home: {
                n: Mark(s.stamp, s.last_bytes, s.end, s.proposal) for n, s in home.shares.items()
            }
            for home in survey.homes()
        }
        for twin, first in survey.twins().items():
            warn(f"{twin.server.name} has the node id of {first.server.name}; they count as one")

    def working(self) -> list[Home]:
        return [home for home in self.marks if home.server not in self.survey.failures]

    def able_to_promise(self) -> list[Home]:
        return [home for home in self.working() if any(m.end for m in self.marks[home].values())]

    @property
    def is_contested(self) -> bool:
        return bool(self._rejected)

    @property
    def waives_quorum(self) -> bool:
        return 0 < self.happy < self.electorate.majority and not self.is_contested

    def is_enough(self, homes: Collection[Home]) -> bool:
        return self.electorate.is_quorum(homes) or (self.waives_quorum and bool(homes))

    def require(self, voting: Collection[Home]) -> None:
        """Stop a write that has stored nothing yet, if it is sure to fall short."""
        if not self.is_enough(voting):
            lack = f"a write takes a majority, and {self.electorate.tally(voting)} can be used"
            if not self.survey.absent():
                lack += "; list the others or, if they are gone for good, use `repair --force`"
        elif (count := len(self.working())) < self.happy:
            lack = f"a write takes {self.happy} servers, and {count} can be used"
        else:
            return
        raise self.failure(lack)

    def failure(self, lack: str) -> BlobioError:
        """Explain a write that is known to have had no effect."""
        return self.collision() if self.is_contested else self.survey.failure(lack, is_total=True)

    def collision(self) -> UncoordinatedWrite:
        return UncoordinatedWrite(
            f"{self.survey.index}: uncoordinated write: another writer was at work at the same "
            "time; this write had no effect"
        )

    def promise(self) -> None:
        """Have the servers refuse every earlier turn."""
        if self.ballot.sequence > LAST_SEQUENCE:
            raise BlobioError("the slot is worn out: it has used its last sequence number")
        self.require(homes := self.able_to_promise())
        with self.open(dict.fromkeys(homes, ())) as streams:
            # One server goes alone. Writers that race meet there, and the losers stop.
            for stream in streams.all:
                self._release(streams, stream, self._restated(stream.home, None, None))
                self._listen(streams, streams.grace())
                if stream.home in self._rejected and self._is_outbid_at(stream.home):
                    raise self.collision()
                if stream.home.server not in self.survey.failures:
                    break
            self.promised = self.conclude(
                streams, lambda home: self._restated(home, None, None), self.is_enough
            )
        self.require(self.promised)
        self.touched.clear()

    def _is_outbid_at(self, home: Home) -> bool:
        """Ask for proof, so that one server cannot stop all writes by refusing them."""
        again = Survey([home.server], self.survey.cap).gather(patience.WRITE)
        return again.highest_ballot() >= self.ballot

    def amend(self, version: Version, proposal: Proposal) -> bool:
        """Give a version's shares a new proposal. Return whether its voters have accepted it."""

        def is_quorum(homes: Collection[Home]) -> bool:
            return self.electorate.is_quorum(homes, proposal.voters)

        stamps = {home: [m.stamp for m in self.marks[home].values()] for home in self.working()}
        homes = [home for home in stamps if version.stamp in stamps[home]]
        return is_quorum(homes) and is_quorum(
            self.call({home: self._restated(home, version, proposal) for home in homes}, is_quorum)
        )

    def _restated(self, home: Home, version: Version | None, proposal: Proposal | None) -> Change:
        marks = {
            number: mark._replace(proposal=proposal)
            if version and mark.stamp == version.stamp
            else mark
            for number, mark in self.marks[home].items()
            if mark.end
        }
        return self.with_trailers(home, marks)

    def with_trailers(self, home: Home, marks: Mapping[int, Mark]) -> Change:
        """Return the steps that end these shares with this turn's ballot, and their proposals."""
        seal, left = self.ballot.seal(self._write_key), {}
        steps: list[bytes] = []
        for number, mark in marks.items():
            voters = mark.proposal.voters if mark.proposal else ()
            seats = self.electorate.seats_to_note(home, voters)
            data = Trailer(self.ballot, seal, seats, mark.proposal).pack()
            steps += wire.step("write", number, mark.end, len(data)), data
            steps.append(wire.step("truncate", number, mark.end + len(data)))
            left[number] = mark._replace(last_bytes=data[-CHECKSUM_SIZE:])
        return Change(b"".join(steps), left)

    def open(self, plan: Mapping[Home, Iterable[int]]) -> CallStreams:
        self._accepted = set()
        homes = [home for home in self.marks if home in plan]
        streams = [CallStream(home, plan[home], self._write_key) for home in homes]
        return CallStreams(streams, max(self.happy, len(streams) // 2 + 1))

    def call(
        self, changes: Mapping[Home, Change], is_enough: Callable[[Collection[Home]], bool]
    ) -> set[Home]:
        with self.open(dict.fromkeys(changes, ())) as streams:
            return self.conclude(streams, changes.__getitem__, is_enough)

    def conclude(
        self,
        streams: CallStreams,
        change_for: Callable[[Home], Change],
        is_enough: Callable[[Collection[Home]], bool],
    ) -> set[Home]:
        """End the calls, and return the servers that accepted. Wait only for those that matter."""
        for stream in streams.live():
            if not stream.is_released:
                self._release(streams, stream, change_for(stream.home))
        while (awaited := streams.awaited()) and not is_enough(self._accepted):
            if not is_enough(self._accepted | {stream.home for stream in awaited}):
                break
            self._listen(streams, None)
        deadline = time.monotonic() + streams.grace()
        while self._listen(streams, deadline - time.monotonic()):
            pass
        for stream in streams.all:
            if stream.home not in self._accepted and stream.home.server not in self.survey.failures:
                self.survey.failures[stream.home.server] = Unavailable("too slow; left behind")
                if stream.is_released:
                    self.touched.add(stream.home)
        return self._accepted

    def _release(self, streams: CallStreams, stream: CallStream, change: Change) -> None:
        marks, tests = self.marks[stream.home], []
        for number in {*range(self._n), *marks}:
            if mark := marks.get(number):
                tests.append(wire.comparison(number, STAMP, "eq", mark.stamp))
                tests.append(wire.comparison(number, _LAST_BYTES, "eq", mark.last_bytes))
            else:
                tests.append(wire.comparison(number, (0, 1), "eq", b""))
        self._changes[stream] = change
        streams.release(stream, b"".join([change.steps, *tests]))

    def _listen(self, streams: CallStreams, seconds: float | None) -> bool:
        """Take in one answer. Return False if none came."""
        if (done := streams.next(seconds)) is None:
            return False
        stream, outcome = done
        home, failures = stream.home, self.survey.failures
        if isinstance(outcome, BlobioError):
            failures[home.server] = outcome
            if stream.is_released and outcome.errno not in _NOTHING_CHANGED:
                self.touched.add(home)
        elif not stream.is_released:
            failures[home.server] = ProtocolError("it answered before the end of the request")
        elif outcome:
            marks = {**self.marks[home], **self._changes[stream].marks}
            self.marks[home] = {number: mark for number, mark in marks.items() if mark}
            self._accepted.add(home)
            self.touched.add(home)
        else:
            failures[home.server] = BlobioError("its shares are not those that it showed")
            self._rejected.add(home)
        return True
