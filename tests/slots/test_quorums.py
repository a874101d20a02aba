"""The rule for writes and reads, one cut at a time."""

import contextlib
import itertools
import os
import shutil
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st
from releases.installs import last_release
from support.slot_grid import (  # noqa: F401
    SEGMENT,
    bucket,
    farm,
    heard_warnings,
    marks,
    no_live_rivals,
    strip_trailers,
)

from blobio import NoSpace, Unavailable, slots
from blobio.slots import proposer, share, turn, writer
from blobio.slots.errors import BadShare
from blobio.slots.trailer import LONGEST, Ancestry, Ballot, Proposal, Trailer, parse_trailer

# ruff: noqa: F811
pytestmark = [*marks("slot-quorums"), pytest.mark.usefixtures("no_live_rivals")]


def among(farm, count, down=(), **options):
    return farm.enter_context(slots.connect(farm.addresses(down)[:count], **options))


def after_promises(patch, work):
    """Run this once, when the next writer has its promises."""
    promise = turn.Turn.promise

    def then_work(self):
        promise(self)
        patch.setattr(turn.Turn, "promise", promise)
        work()

    patch.setattr(turn.Turn, "promise", then_work)


def cut_after(slot, patch, allowed):
    """Let only the calls to these servers through, from the promises on."""

    def lose(*_):
        raise Unavailable("lost")

    names = {server.address for server in allowed}
    for server in slot._servers:
        if server.name not in names:
            patch.setattr(server, "_ask", lose)


def test_a_stalled_writer_cannot_undo_a_finished_one(farm, monkeypatch):
    slow = among(farm, 3).create(b"", k=2, n=3)
    quick = among(farm, 3, farm.servers[:1]).open(slow.cap)
    after_promises(monkeypatch, lambda: quick.append(b"quick "))
    with heard_warnings():
        assert slow.modify(lambda old: old + b"slow ") == b"quick slow "
    assert slow.read() == b"quick slow "


@pytest.mark.parametrize("is_adopted", [True, False])
def test_a_writer_that_was_cut_off_learns_whether_a_rival_built_on_it(
    farm, monkeypatch, is_adopted
):
    slot = among(farm, 3).create(b"", k=1, n=3)
    rival = among(farm, 3, [] if is_adopted else farm.servers[:1]).open(slot.cap)
    learn, calls = writer.Writer._learn_outcome, []
    with monkeypatch.context() as patch, heard_warnings():

        def after_a_rival(*arguments):
            patch.undo()
            rival.append(b"rival ")
            return learn(*arguments)

        patch.setattr(writer.Writer, "_learn_outcome", after_a_rival)
        after_promises(patch, lambda: cut_after(slot, patch, farm.servers[:1]))
        slot.read()
        with contextlib.nullcontext() if is_adopted else pytest.raises(slots.NotEnoughShares) as e:
            slot.modify(lambda old: calls.append(old) or old + b"ours ")
    assert is_adopted or type(e.value) is slots.NotEnoughShares
    assert slot.read() == (b"ours rival " if is_adopted else b"rival ") and len(calls) == 1


def test_an_unknown_outcome_is_told_and_cannot_undo_a_later_write(farm, monkeypatch):
    slot = among(farm, 3).create(b"first", k=1, n=3)
    with monkeypatch.context() as patch, pytest.raises(slots.OutcomeUnknown, match="may or may"):
        after_promises(patch, lambda: cut_after(slot, patch, farm.servers[:1]))
        slot.overwrite(b"second")
    with pytest.warns(slots.SlotWarning, match="version 2 may not last"):
        assert slot.read() == b"second"
    with heard_warnings():
        among(farm, 3, farm.servers[:1]).open(slot.cap).overwrite(b"third")
    assert slot.read() == b"third"


def test_a_modify_that_changes_nothing_makes_what_it_read_last(farm, monkeypatch):
    slot = among(farm, 3).create(b"first", k=1, n=3)
    with monkeypatch.context() as patch, pytest.raises(slots.OutcomeUnknown):
        after_promises(patch, lambda: cut_after(slot, patch, farm.servers[:1]))
        slot.overwrite(b"second")
    assert slot.modify(lambda old: old) == b"second"
    assert among(farm, 3, farm.servers[:1]).open(slot.cap).read() == b"second"


@pytest.mark.parametrize(
    ("k", "n", "how"), [(2, 3, "overwrite"), (3, 3, "append"), (2, 3, "append")]
)
def test_writers_that_die_in_turn_always_leave_a_version_whole(farm, monkeypatch, k, n, how):
    slot = among(farm, 3).create(b"first", format="mdmf", k=k, n=n)
    for server in farm.servers[:3] * 2:
        with monkeypatch.context() as patch, heard_warnings(), pytest.raises(slots.OutcomeUnknown):
            after_promises(patch, partial(cut_after, slot, patch, [server]))
            getattr(slot, how)(b"first")
        assert slot.check(quick=True).is_recoverable
    with heard_warnings():
        assert slot.repair().is_healthy and slot.read().startswith(b"first")


@pytest.mark.parametrize("is_voted", [True, False], ids=["ours", "tahoe's"])
def test_new_servers_do_not_outvote_those_that_hold_the_slot(farm, is_voted):
    with heard_warnings():
        cap = among(farm, 3).create(b"old").cap
        among(farm, 3, farm.servers[:1]).open(cap).overwrite(b"new")
    if not is_voted:
        strip_trailers(farm.files(cap))
    grown = farm.connect(farm.servers[1:3]).open(cap)
    with pytest.warns(slots.SlotWarning, match="may not be the newest: it is on 1 of the slot's 3"):
        assert grown.read() == b"old"
    with pytest.raises(slots.NotEnoughShares, match="a write takes a majority"):
        grown.overwrite(b"blind")
    assert farm.connect().open(cap).repair().is_healthy
    assert farm.connect(farm.servers[1:3]).open(cap).read() == b"new"
    with pytest.raises(slots.NotEnoughShares, match="3 of the slot's 10 voting servers"):
        among(farm, 3).open(cap).overwrite(b"from a client that has not heard")


@pytest.mark.parametrize("amendments", [1, 2, 3])
def test_a_change_of_voters_may_stop_at_any_step(farm, monkeypatch, amendments):
    with heard_warnings():
        cap = among(farm, 3).create(b"a").cap
    slot, amend, left = farm.connect().open(cap), turn.Turn.amend, iter(range(amendments, 0, -1))
    with monkeypatch.context() as patch, heard_warnings():

        def then_cut(self, *arguments):
            if next(left, 0) == 1:
                cut_after(slot, patch, farm.servers[2:5])
            return amend(self, *arguments)

        patch.setattr(turn.Turn, "amend", then_cut)
        with contextlib.suppress(slots.NotEnoughShares):
            slot.repair()
    acknowledged = b"a"
    for token, down in [(b"b", farm.servers[2:]), (b"c", farm.servers[:2])]:
        with heard_warnings(), contextlib.suppress(slots.NotEnoughShares):
            farm.connect(down).open(cap).append(token)
            acknowledged += token
    assert slot.repair().is_healthy and slot.read() == acknowledged != b"abc"


def test_copied_shares_vote_for_a_server_only_once_it_has_left_the_grid(farm):
    cap = among(farm, 3).create(b"a", k=2, n=3).cap
    for old, new in zip(farm.servers[:3], farm.servers[3:], strict=False):
        shutil.copytree(bucket(old, cap), bucket(new, cap))
    with pytest.raises(slots.NotEnoughShares, match="0 of the slot's 3 voting servers"):
        among(farm, 6, farm.servers[:3]).open(cap).append(b"x")
    with slots.connect(farm.addresses()[3:6]) as moved:
        moved.open(cap).append(b"b")
    with slots.connect(farm.addresses(farm.servers[3:4])[3:6]) as moved:
        assert moved.open(cap).read() == b"ab"


def test_a_slot_whose_voters_are_gone_is_saved_by_repair_and_freed_by_force(farm):
    with heard_warnings():
        cap = among(farm, 5).create(b"a").cap
    with slots.connect(farm.addresses()[3:]) as grid, heard_warnings():
        health = grid.open(cap).repair()
        assert health.versions[0].shares == 10 and "no quorum" in health.problems[-1]
        with pytest.raises(slots.NotEnoughShares, match="gone for good, use `repair --force`"):
            grid.open(cap).append(b"x")
        assert grid.open(cap).repair(force=True).is_healthy
        grid.open(cap).append(b"b")
        assert grid.open(cap).read() == b"ab"


def test_a_new_slot_goes_elsewhere_if_its_first_servers_are_full(farm, monkeypatch):
    grid, create = farm.connect(), proposer.Proposer.create

    def refuse(*_):
        raise NoSpace("full")

    def with_two_full(self, *arguments):
        for home in self._survey.homes()[:2]:
            monkeypatch.setattr(home.server, "write", refuse)
        return create(self, *arguments)

    monkeypatch.setattr(proposer.Proposer, "create", with_two_full)
    slot = farm.connect().open(grid.create(b"a", k=2, n=3).cap)
    assert slot.read() == b"a" and slot.check().is_healthy


@pytest.mark.parametrize("size", [5, 3 * SEGMENT])
def test_the_last_releases_client_takes_turns_with_ours(farm, size):
    slot = farm.connect().create(data := os.urandom(size), format="mdmf" if size > 5 else "sdmf")
    grid = "--grid", ",".join(farm.addresses())
    for _ in range(2):
        assert last_release().cli("slot", "check", slot.cap, *grid).stderr == b""
        last_release().cli("slot", "append", slot.cap, *grid, input=b"old")
        slot.append(b"new")
    assert last_release().cli("slot", "get", slot.cap, *grid).stdout == data + b"oldnew" * 2
    assert slot.check().is_healthy


SEATS = st.lists(st.binary(min_size=8, max_size=8), max_size=5).map(tuple)
ANCESTRY = st.builds(Ancestry, st.integers(0, 512), st.integers(0, 2**512 - 1))
VOTERS = st.lists(SEATS, min_size=1, max_size=2).map(tuple)
PROPOSAL = st.builds(Proposal, st.integers(0, 9), st.just(1), ANCESTRY, VOTERS, st.just(bytes(256)))
BALLOT = st.builds(Ballot, st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1))


@given(st.builds(Trailer, BALLOT, st.just(bytes(16)), SEATS, st.none() | PROPOSAL), st.data())
def test_a_trailer_round_trips_and_shows_any_changed_byte(trailer, data):
    packed = bytearray(trailer.pack())
    assert parse_trailer(bytes(packed)) == trailer
    packed[data.draw(st.integers(0, len(packed) - 1))] ^= 1
    with pytest.raises(BadShare):
        parse_trailer(bytes(packed))


def test_a_trailer_with_many_voters_takes_a_second_read(farm, monkeypatch):
    monkeypatch.setattr(share, "_USUAL_TRAILER", 100)
    slot = farm.connect().create(b"a")
    slot.append(b"b")
    assert farm.connect(farm.servers[:4]).open(slot.cap).read() == b"ab"  # with no warning


def test_the_longest_trailer_is_within_a_surveys_reach():
    proposal = Proposal(0, 0, Ancestry(), ((bytes(8),) * 256,) * 2, bytes(256))
    assert len(Trailer(Ballot(1), bytes(16), (bytes(8),) * 16, proposal).pack()) <= LONGEST


@given(st.lists(st.integers(1, 600), min_size=1, max_size=9))
def test_ancestry_names_the_versions_that_came_before(gaps):
    numbers, ancestry = list(itertools.accumulate(gaps, initial=1)), Ancestry()
    for gap in gaps:
        ancestry = Ancestry.following(ancestry, gap)
    for number in range(1, numbers[-1]):
        distance = numbers[-1] - number
        assert ancestry.has(distance) == (number in numbers if distance <= 512 else None)
