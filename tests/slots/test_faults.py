"""Servers that are down, slow, stale, full or lying, and repair after them."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import MIB, PATIENCE, wait_until
from support.slot_grid import (  # noqa: F401
    DATA_AT,
    SEGMENT,
    bucket,
    change_trailer,
    farm,
    flip,
    frozen,
    heard_warnings,
    marks,
    no_live_rivals,
    restore,
    strip_trailers,
    usual_waits,
)

from blobio import BlobioError, Denied, NoSpace, SourceChanged, slots
from blobio.slots import layout, patience, reader, survey, writer
from blobio.slots.trailer import Ballot

# ruff: noqa: F811
pytestmark = [*marks("slot-faults"), pytest.mark.usefixtures("no_live_rivals")]
both_formats = pytest.mark.parametrize("format", ["sdmf", "mdmf"])


def sequences(slot):
    return [version.sequence for version in slot.check().versions]


@both_formats
def test_any_seven_servers_may_be_down(farm, format):
    cap = farm.connect().create(data := os.urandom(300_000), format=format).cap
    holders, dice = farm.holders(cap), random.Random(3)
    for down in [holders[:7], holders[3:], *(dice.sample(holders, 7) for _ in range(8))]:
        with heard_warnings() as warned, farm.connect(down) as grid:
            assert grid.open(cap).read() == data
        assert "7 of 10 servers failed" in warned[0]
    with pytest.raises(slots.NotEnoughShares, match="needs 3 good shares and has 2"):
        farm.connect(holders[2:]).open(cap).read()


@both_formats
def test_happy_lets_a_write_to_three_servers_outrank_seven_stale_ones(farm, format):
    slot = farm.connect().create(b"old", format=format)
    holders = farm.holders(slot.cap)
    with pytest.warns(slots.SlotWarning, match="may be lost: it has 10 of 10 shares, on 3 dist"):
        farm.connect(holders[:7], happy=3).open(slot.cap).append(b" new")
    with pytest.warns(slots.SlotWarning, match="version 2 may not last"):
        assert slot.read() == b"old new" and sequences(slot) == [2, 1]
    with pytest.raises(slots.NotEnoughShares, match="version 2 was seen before"):
        cut_off = farm.connect(holders[7:]).open(slot.cap)
        cut_off._highest = slot._highest
        cut_off.read()
    assert slot.repair().is_healthy and sequences(slot) == [2]
    assert sorted(map(id, farm.holders(slot.cap))) == sorted(map(id, holders))  # one share each


def test_too_few_servers_fail_a_write_before_it_begins(farm):
    cap = farm.connect().create(b"old").cap
    before = farm.snapshot(cap)
    for down, happy in [(5, None), (1, 10), (8, 3)]:
        with pytest.raises(slots.NotEnoughShares, match="a write takes"):
            farm.connect(farm.servers[:down], happy=happy).open(cap).overwrite(b"new")
    assert farm.snapshot(cap) == before
    with pytest.raises(slots.NotEnoughShares, match="a write takes 6 servers"):
        farm.connect(farm.servers[:5]).create(b"x")


def test_one_server_under_two_names_counts_once(farm):
    first = farm.servers[0]
    grid = slots.connect([first.address, f"localhost:{first.port}"], happy=2)
    with heard_warnings() as warned, grid, pytest.raises(slots.NotEnoughShares):
        grid.create(b"x")
    assert "they count as one" in warned[0]


def test_a_server_with_the_wrong_node_id_is_told_nothing(farm):
    addresses = farm.addresses()
    addresses[0] += " " + "0" * 40
    with slots.connect(addresses) as grid, pytest.warns(slots.SlotWarning, match="node id is"):
        cap = grid.create(b"x").cap
    assert not bucket(farm.servers[0], cap).exists()


@both_formats
def test_no_changed_byte_yields_wrong_plaintext(farm, format):
    size = 30 if format == "sdmf" else 2 * SEGMENT + 5
    made = farm.connect().create(data := os.urandom(size), format=format)
    paths, holders = list(farm.files(made.cap)), farm.holders(made.cap)
    end = paths[1].stat().st_size - 4
    front = layout.parse_front(paths[1].read_bytes()[DATA_AT:], end)
    places = {*range(DATA_AT, DATA_AT + 123), *range(0, DATA_AT + 2200, 23), *range(84, 100)}
    places |= {*range(end - 250, end, 16), *range(DATA_AT + front.offsets.data, end, 9001)}
    refused = 0
    with slots.connect([server.address for server in holders[:3]]) as just_enough:
        for offset in sorted(place for place in places if place < end):
            flip(paths[1], offset)
            with heard_warnings() as warned:
                try:
                    assert just_enough.open(made.cap).read() == data
                except slots.NotEnoughShares:
                    refused += 1
            blames = (text for text in warned if "may not be the newest" not in text)
            assert all(f"share 1 on {holders[1].address} is bad" in text for text in blames)
            flip(paths[1], offset)
    assert refused > 120


@pytest.mark.parametrize(
    "offset", [0, 85, DATA_AT + 1, DATA_AT + 66, DATA_AT + 200, 9000, -600, -40]
)
def test_a_bad_share_is_named_skipped_and_repaired(farm, offset):
    slot = farm.connect().create(data := os.urandom(300_000), format="mdmf")
    (path, server), *others = farm.files(slot.cap).items()
    before = farm.snapshot(slot.cap)
    flip(path, offset % len(before[path]))
    with heard_warnings() as warned:
        assert slot.read() == data
    assert warned or offset != 9000
    health = slot.check()
    assert [(s.server, s.number) for s in health.shares if s.problem] == [(server.address, 0)]
    assert health.is_recoverable and not health.is_healthy
    assert slot.repair().is_healthy and path.read_bytes()[DATA_AT:] == before[path][DATA_AT:]
    assert all(other.read_bytes() == before[other] for other, _ in others)


def test_shares_of_another_slot_or_number_are_bad(farm):
    grid = farm.connect()
    slot, other = grid.create(b"ours"), grid.create(b"theirs")
    other.overwrite(b"newer")
    ours, theirs = list(farm.files(slot.cap)), list(farm.files(other.cap))
    for path, source in zip(ours[:6], theirs[:5] + ours[9:], strict=True):
        path.write_bytes(path.read_bytes()[:84] + source.read_bytes()[84:])
    shutil.copy(ours[9], ours[9].with_name("77"))
    with heard_warnings() as warned:
        assert slot.read() == b"ours"
    assert len(warned) == 7 and slot.repair().is_healthy and len(farm.files(slot.cap)) == 10


def test_a_healthy_slot_is_not_written_to(farm):
    slot = farm.connect().create(b"fine")
    before = farm.counted("slot-write", "ok") + farm.counted("slot-write", "no")
    health = slot.repair()
    assert health.is_healthy and not health.was_repaired
    assert farm.counted("slot-write", "ok") + farm.counted("slot-write", "no") == before


def test_a_newer_version_that_is_ruined_gives_way(farm):
    slot = farm.connect().create(b"old" * 9000, format="mdmf")
    old = farm.snapshot(slot.cap)
    slot.overwrite(b"new" * 9000)
    restore(old, list(old)[3:])
    flip(next(iter(old)), 9000)
    with heard_warnings() as warned:
        assert farm.connect().open(slot.cap).modify(lambda data: data[:3]) == b"old"
    assert "version 2 lacks good shares" in warned[-1] and sequences(slot) == [3]


@pytest.mark.parametrize("is_voted", [True, False], ids=["ours", "tahoe's"])
def test_a_newer_version_that_is_out_of_reach_is_not_buried(farm, is_voted):
    slot = farm.connect().create(b"old")
    old, holders = farm.snapshot(slot.cap), farm.holders(slot.cap)
    slot.overwrite(b"new")
    restore(old, list(old)[6 if is_voted else 3 :])
    if not is_voted:
        strip_trailers(old)
    partial = farm.connect(holders[: 4 if is_voted else 2]).open(slot.cap)
    with heard_warnings():
        for write in (lambda: partial.append(b"!"), lambda: partial.modify(bytes.upper)):
            with pytest.raises(slots.NotEnoughShares, match="may be whole on servers"):
                write()
        with pytest.raises(slots.NotEnoughShares, match="--force"):
            partial.repair()
        assert slot.read() == b"new" and partial.repair(force=True).was_repaired
    assert slot.read() == b"old"


@pytest.mark.parametrize("size", [100, 12 * SEGMENT])
@pytest.mark.parametrize("is_down", [True, False], ids=["down", "deleted"])
def test_editing_while_a_share_is_missing(farm, size, is_down):
    slot = farm.connect().create(data := os.urandom(size), format="mdmf")
    path, server = next(iter(farm.files(slot.cap).items()))
    if not is_down:
        path.unlink()
    editor = farm.connect([server] if is_down else []).open(slot.cap)
    before = farm.counted("slot-write", "bytes")
    with heard_warnings() as warned:
        editor.edit(5, b"edit")
        editor.append(b"more")
    assert farm.counted("slot-write", "bytes") - before < 5 * SEGMENT
    assert bool(warned) == (is_down or size > MIB)
    assert slot.read() == (expected := data[:5] + b"edit" + data[9:] + b"more")
    assert slot.repair().is_healthy and slot.read() == expected


def test_a_large_edit_with_most_shares_missing_writes_them_all(farm):
    slot = farm.connect().create(data := os.urandom(12 * SEGMENT))
    for path in list(farm.files(slot.cap))[:7]:
        path.unlink()
    slot.edit(3 * SEGMENT - 1, b"xy")
    assert slot.read() == data[: 3 * SEGMENT - 1] + b"xy" + data[3 * SEGMENT + 1 :]
    assert slot.check().is_healthy


@pytest.mark.parametrize("size", [10, 6 * MIB])
def test_a_full_server_does_not_roll_the_file_back(farm, size):
    slot = farm.connect().create(b"old", format="mdmf")
    full = farm.holders(slot.cap)[:4]
    try:
        for server in full:
            server.configure('min-free = "1000T"')
            assert server.reload()
        with pytest.warns(slots.SlotWarning, match="on 6 distinct servers.*No space left"):
            farm.connect().open(slot.cap).overwrite(data := os.urandom(size))
        assert slot.read() == data and sequences(slot) == [2, 1]
        with pytest.raises(NoSpace, match="No space left"):
            slots.connect([server.address for server in full]).create(data)
    finally:
        for server in full:
            server.configure("")
            assert server.reload()
    slot.overwrite(b"last")
    assert slot.check().is_healthy and len(farm.files(slot.cap)) == 10


def test_a_grid_that_forbids_reading_says_so(serve):
    server = serve("--rule", "allow get from all")
    with slots.connect(server.address) as grid, pytest.raises(Denied):
        grid.create(b"x")


def test_hung_servers_are_not_waited_for(farm, usual_waits):
    """With no time-out, waiting for one would never end."""
    slot = farm.connect(timeout=None).create(data := os.urandom(300_000), format="mdmf")
    with frozen(farm.holders(slot.cap)[:2]), heard_warnings() as warned:
        assert slot.read() == data
        slot.overwrite(b"new")
        assert slot.read() == b"new"
    assert any("10 of 10 shares" in text and "no answer in time" in text for text in warned)


def test_stale_servers_that_answer_first_do_not_decide(farm, monkeypatch):
    monkeypatch.setattr(patience, "READ", 0)
    slot = farm.connect().create(b"old")
    old, holders = farm.snapshot(slot.cap), farm.holders(slot.cap)
    slot.overwrite(b"new")
    restore(old, list(old)[:7])
    asked, reading = farm.counted("slot-read", "ok", holders[:7]), farm.connect().open(slot.cap)
    with ThreadPoolExecutor(1) as pool, heard_warnings():
        with frozen(holders[7:]):
            answer = pool.submit(reading.read)
            wait_until(lambda: farm.counted("slot-read", "ok", holders[:7]) >= asked + 7)
        assert answer.result() == b"new" and reading.repair().is_healthy


def test_one_server_cannot_stop_writes_by_rejecting_them(farm, monkeypatch):
    slot = farm.connect().create(b"0")
    server = next(each for each in slot._servers if each.name == farm.holders(slot.cap)[0].address)
    monkeypatch.setattr(server, "write", lambda *_: False)
    with pytest.warns(slots.SlotWarning, match="not those that it showed"):
        assert slot.modify(lambda old: old + b"1", attempts=1) == b"01" == slot.read()


def test_a_promise_that_no_writer_sealed_is_ignored(farm):
    slot = farm.connect().create(b"0")
    path = next(iter(farm.files(slot.cap)))
    change_trailer(path, lambda trailer: trailer._replace(promise=Ballot(2**64 - 1)).pack())
    slot.append(b"1")
    assert sequences(slot) == [2]


def test_a_server_that_hangs_after_the_survey_is_left_behind(farm, usual_waits, monkeypatch):
    slot = farm.connect(timeout=None).create(data := os.urandom(MIB), format="mdmf")
    servers, first = slot._servers, farm.holders(slot.cap)[:1]
    for new in (b"small", os.urandom(40 * MIB)):
        seen = survey.Survey(servers, slot.cap).gather(PATIENCE)
        with monkeypatch.context() as patch, frozen(first), heard_warnings() as warned:
            if new == b"small":
                segments = reader.Reader(seen, seen.best()).segments(0, 8)
                assert sum(len(ciphertext) for _, ciphertext in segments) == len(data)
            patch.setattr(writer.Writer, "survey", lambda *_, seen=seen, **__: seen)
            slot.overwrite(new)
        assert "servers failed" in warned[0] and slot.read() == new


def test_a_slot_replaced_during_a_read_is_read_again_or_reported(farm, monkeypatch):
    grid = farm.connect()
    slot = grid.create(os.urandom(7 * MIB))

    class Meddler:
        def write(self, chunk):
            if not hasattr(self, "done"):
                self.done = grid.open(slot.cap).overwrite(os.urandom(MIB))

    with pytest.raises(SourceChanged):
        slot.read_into(Meddler())
    original, meddler = reader.Reader.segments, Meddler()

    def after_meddling(self, *span):
        meddler.write(b"")
        return original(self, *span)

    old = slot.read()
    monkeypatch.setattr(reader.Reader, "segments", after_meddling)
    assert old != slot.read() == slot.read()


def test_a_worn_out_slot_says_so(farm, monkeypatch):
    slot = farm.connect().create(b"x")
    with monkeypatch.context() as patch:
        patch.setattr(survey.Survey, "highest_ballot", lambda _: Ballot(2**64 - 2))
        slot.overwrite(b"last")
    with pytest.raises(BlobioError, match="worn out"):
        slot.overwrite(b"more")
    assert slot.read() == b"last"
