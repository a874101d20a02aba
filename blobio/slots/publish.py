"""Placing one version's shares on the servers, and noticing anyone who does the same."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import NamedTuple

from blobio.errors import BlobioError, ProtocolError, Unavailable
from blobio.slots import hashes, placement, wire
from blobio.slots.caps import VERIFY, WRITE, fingerprint_of, key_of
from blobio.slots.draft import Draft
from blobio.slots.errors import BadShare, Overtaken, UncoordinatedWrite, warn
from blobio.slots.keys import authenticate
from blobio.slots.layout import MDMF_DATA_AT, STAMP, Shape, Version, parse_front
from blobio.slots.streams import Answer, CallStream, CallStreams
from blobio.slots.survey import Home, Survey

Holdings = dict[Home, set[int]]

_SEQUENCE = (1, 8)
_ANY_SIZE = 1 << 64


class Policy(NamedTuple):
    happy: int | None = None
    lease_secret: bytes | None = None

    def required(self, survey: Survey, shape: Shape) -> int:
        """The fewest servers that a write may end up on."""
        return min(self.happy, shape.n) if self.happy else survey.quorum(shape)

    def lease(self, survey: Survey, home: Home) -> tuple[bytes, bytes]:
        cap = survey.cap
        master = self.lease_secret or hashes.default_lease_secret(key_of(cap, cap.authority))
        return hashes.lease_secrets(master, key_of(cap, VERIFY), home.node_id)


def holdings_of(survey: Survey, version: Version | None) -> Holdings:
    """Return each writable server's good shares of a version."""
    held: Holdings = {home: set() for home in survey.homes()}
    for share in survey.versions().get(version, []) if version else []:
        if share.home in held:
            held[share.home].add(share.number)
    return held


def _occupied(held: Holdings, n: int) -> Holdings:
    return {home: held[home] | {number for number in home.shares if number < n} for home in held}


def missing_from(held: Holdings, n: int) -> Holdings:
    """Return what to write, so that shares are spread evenly and none is left stale."""
    occupied = _occupied(held, n)
    dealt = placement.assign(occupied, n)
    wanted = {home: (dealt[home] | occupied[home]) - held[home] for home in held}
    return {home: numbers for home, numbers in wanted.items() if numbers}


class Publication:
    """One attempt to make a draft the slot's version.

    `base` is the sequence number of what the draft was made from, or is meant to replace.
    """

    def __init__(self, survey: Survey, policy: Policy, draft: Draft, base: int) -> None:
        self._survey = survey
        self._policy = policy
        self._draft = draft
        self._base = base
        self._required = policy.required(survey, draft.shape)
        self._held = holdings_of(survey, draft.version if draft.signed else None)
        self._rivals: set[Version] = set()
        self._needs_leader = not draft.signed
        self.has_written = False

    def run(self, plan: Mapping[Home, set[int]] | None = None) -> None:
        """A patch comes with its plan. Whole shares go wherever they are needed."""
        for twin, first in self._survey.twins().items():
            warn(f"{twin.server.name} has the node id of {first.server.name}; they count as one")
        if plan is not None:
            self._deliver(plan)
        while plan is None and not self._rivals and (missing := self._missing()):
            self._deliver(missing)
        self._judge()
        if self._draft.is_whole:
            self._retire_surplus()

    def _working(self) -> Holdings:
        failed = self._survey.failures
        return {home: held for home, held in self._held.items() if home.server not in failed}

    def _missing(self) -> Holdings:
        return missing_from(self._working(), self._draft.shape.n)

    def _open_lanes(self, plan: Mapping[Home, set[int]]) -> CallStreams:
        write_key = key_of(self._survey.cap, WRITE)
        streams = [CallStream(home, plan[home], write_key) for home in self._held if home in plan]
        return CallStreams(streams, max(self._required, len(streams) // 2))

    def _deliver(self, plan: Mapping[Home, set[int]]) -> None:
        self._require_servers(len(self._working()))
        with self._open_lanes(plan) as streams:
            routes: dict[int, list[CallStream]] = {}
            for stream in streams.all:
                streams.send(
                    stream, [wire.step("lease", *self._policy.lease(self._survey, stream.home))]
                )
                for number in stream.numbers:
                    routes.setdefault(number, []).append(stream)
            for number, parts in self._draft.steps(routes):
                for stream in routes[number]:
                    streams.send(stream, parts)
                if routes[number][0].is_over and not streams.live():
                    break
            self._commit(streams)

    def _require_servers(self, count: int) -> None:
        if count < self._required and not self.has_written:
            lack = f"a write takes {self._required} servers, and {count} can be used"
            raise self._survey.failure(lack, is_total=True)

    def _commit(self, streams: CallStreams) -> None:
        """The first server goes alone. Writers that race meet there, and the losers stop."""
        waiting = streams.live()
        for stream in set(streams.all) - set(waiting):
            self._await(streams, stream, None)
        self._require_servers(len(self._working()))
        while waiting and self._needs_leader and not self._rivals:
            leader = waiting.pop(0)
            streams.release(leader, self._tests(leader, is_leader=True))
            self._await(streams, leader, streams.grace() if waiting else None)
            self._require_servers(len(self._working()))
        if self._rivals and not self.has_written:
            return
        for stream in waiting:
            streams.release(stream, self._tests(stream, is_leader=False))
        while sum(map(bool, self._held.values())) < streams.enough and (done := streams.next(None)):
            self._hear(*done)
        deadline = time.monotonic() + streams.grace()
        for stream in waiting:
            self._await(streams, stream, deadline - time.monotonic())

    def _await(self, streams: CallStreams, stream: CallStream, seconds: float | None) -> None:
        while streams.is_awaited(stream) and (done := streams.next(seconds)):
            self._hear(*done)
        if streams.is_awaited(stream) or stream.is_abandoned:
            self._survey.failures[stream.home.server] = Unavailable("too slow; it was left behind")

    def _tests(self, stream: CallStream, is_leader: bool) -> bytes:
        ours, tests = self._draft.version.stamp, []
        for number in stream.numbers:
            share = stream.home.shares.get(number)
            # A patch fits only the version that it was made for. A forged stamp may sort last.
            if share and (
                not self._draft.is_whole or (not share.front and share.stamp >= ours[:8])
            ):
                tests.append(wire.comparison(number, STAMP, "eq", share.stamp))
            elif is_leader:
                tests.append(wire.comparison(number, _SEQUENCE, "lt", ours[:8]))
            else:
                tests.append(wire.comparison(number, STAMP, "le", ours))
            # This always passes. It brings back the signature, so no server can invent a rival.
            tests.append(wire.comparison(number, (0, MDMF_DATA_AT), "ge", b""))
        return b"".join(tests)

    def _hear(self, stream: CallStream, outcome: Answer | BlobioError) -> None:
        home = stream.home
        try:
            if isinstance(outcome, BlobioError):
                raise outcome
            if not stream.is_released:
                raise ProtocolError("it answered before the end of the request")
            accepted, seen = outcome[0], wire.parse_pieces(outcome[1], 2 * len(stream.numbers))
        except BlobioError as error:
            self._survey.failures[home.server] = error
            return
        found = [self._signed_version(start) for start in seen[1::2]]
        rivals = {
            version
            for number, version in zip(stream.numbers, found, strict=True)
            if version and version.sequence > self._base and version != self._draft.version
            if number not in home.shares or version.stamp != home.shares[number].stamp
        }
        self._rivals |= rivals
        if accepted or all(version == self._draft.version for version in found):
            self._held[home].update(stream.numbers)
            self.has_written, self._needs_leader = True, False
        elif not rivals:
            self._survey.failures[home.server] = BlobioError("its share is not the one it showed")

    def _signed_version(self, start: bytes) -> Version | None:
        try:
            front = parse_front(start, _ANY_SIZE)
            authenticate(front, fingerprint_of(self._survey.cap))
        except BadShare:
            return None
        return front.version

    def _judge(self) -> None:
        survey, shape = self._survey, self._draft.shape
        count, servers = len(set().union(*self._held.values())), placement.spread(self._held)
        if self._rivals:
            sequence = min(self._rivals).sequence
            is_overtaken = count >= shape.k and sequence > self._draft.sequence
            outcome = "this write may be lost" if self.has_written else "nothing was written"
            raise (Overtaken if is_overtaken else UncoordinatedWrite)(
                f"{survey.index}: uncoordinated write: another writer made version {sequence} "
                f"at the same time; {outcome}"
            )
        extent = f"{count} of {shape.n} shares, on {servers} distinct server{'s' * (servers != 1)}"
        if count < shape.k or servers < self._required:
            need = f"it needs {shape.k} shares, on {self._required}"
            raise survey.failure(f"the write placed {extent}; {need}", not self.has_written)
        if count < shape.n or servers < min(self._policy.happy or shape.n, shape.n):
            warn(f"version {self._draft.sequence} is thinly spread: {extent}{survey.absences()}")

    def _retire_surplus(self) -> None:
        """Delete the copies that stood in for an absent server, once each share is in its place."""
        working, n = self._working(), self._draft.shape.n
        dealt = placement.assign(working, n)
        if any(not dealt[home] <= working[home] for home in working):
            return
        surplus = {home: (working[home] | set(home.shares)) - dealt[home] for home in working}
        with self._open_lanes({home: extra for home, extra in surplus.items() if extra}) as streams:
            for stream in streams.all:
                steps = []
                for number in stream.numbers:
                    expected = self._draft.version if number < n else stream.home.shares[number]
                    steps.append(wire.comparison(number, STAMP, "eq", expected.stamp))
                    steps.append(wire.step("truncate", number, 0))
                streams.release(stream, b"".join(steps))
            while streams.next(streams.grace()):
                pass
