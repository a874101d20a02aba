"""The space that slots take: the quota, deletion, expiry, draining, and the commands for roots."""

import json
import os
import re
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import BIOD, MIB, cli, run, wait_until
from support.slot_grid import Farm, bucket, create_on, heard_warnings
from support.slot_wire import Slots, write

from blobio import Denied, NoSpace, NotFound, slots
from blobio.slots.caps import to_base32
from blobio.slots.storage.usage import count

pytestmark = pytest.mark.xdist_group("slot-space")


def gauges(server):
    page = urllib.request.urlopen(f"{server.addresses[1]}/metrics").read().decode()
    return tuple(int(n) for n in re.findall(r"^biod_slot(?:s|_shares|_bytes) (\d+)", page, re.M))


def test_the_quota_holds_against_racing_writers_and_the_gauges_follow(serve):
    server = serve("--slot-quota", "1M", listen=["127.0.0.1:0", "http://127.0.0.1:0"])
    # A count can miss the writes under way, so let the one at the start finish.
    ledger = server.root / "run/slot-usage"
    wait_until(lambda: ledger.exists() and any(ledger.read_bytes()), "the first count")

    def store(_):
        with Slots(server, to_base32(os.urandom(16))) as slot:
            return slot.index, slot.writev(write(0, 0, bytes(200_000)))

    with ThreadPoolExecutor(6) as pool:
        stored = [index for index, answer in pool.map(store, range(12)) if answer != 28]
    assert len(stored) == 5 and count(server.root) == (5, 5, 5 * 50 * 4096) == gauges(server)
    with Slots(server, stored[0]) as slot:
        for step in (
            write(0, 60 * MIB, b"x"),
            b"copy 0 0 200000 200000\n",
            write(1, 0, bytes(MIB)),
        ):
            assert slot.writev(step) == 28
        slot.store(b"replace 0\n", write(0, 0, b"y" * 200_000))  # a full server takes the same size
        slot.store(b"truncate 0 0\n")
    assert store(0)[1] != 28 and count(server.root) == gauges(server) and server.scratch() == []
    with pytest.raises(NoSpace, match="--slot-quota"):
        create_on(server, bytes(100_000))


def test_a_gap_takes_no_blocks(server):
    with Slots(server) as slot:
        slot.store(write(0, 30 * MIB, b"x"))
        slot.store(write(0, 60 * MIB, b"y"))
        assert (slot.folder / "0").stat().st_blocks * 512 < MIB
        assert slot.readv((30 * MIB - 1, 3), (-2, 2)) == {0: [b"\0x\0", b"\0y"]}


def test_only_slots_that_nobody_renewed_expire(serve):
    server = serve()
    caps = lapsed, renewed, half = [create_on(server, n=2) for _ in range(3)]
    for path in [
        *bucket(server, lapsed).iterdir(),
        *bucket(server, renewed).iterdir(),
        bucket(server, half) / "0",
    ]:
        whole, ten_days_ago = path.read_bytes(), int(time.time()) + 21 * 86400
        path.write_bytes(whole[:104] + ten_days_ago.to_bytes(4) + whole[108:])
    cli("slot", "renew", renewed.verifier(), "--grid", server.address)
    for age, survivors in [("11d", [True, True, True]), ("9d", [False, True, True])]:
        with Slots(server, "z" * 25 + "y") as last, Slots(server, "a" * 26) as new:  # no leases
            last.store(write(0, 0, b"x"))
            new.store(write(0, 0, b"x"))
        os.utime(last.folder / "0", (1, 1))
        server.kill()
        server = serve("--slot-expire", age)
        server.await_log(f"slot {last.index} has expired")
        assert [bucket(server, cap).exists() for cap in caps] == survivors
        assert new.folder.exists() and not last.folder.exists()


@pytest.mark.parametrize("flags", [["--slot-expire", "31"], ["--slot-expire", "9d", "--retain"]])
def test_an_expiry_that_must_be_a_mistake_is_refused(root, flags):
    assert b"slot-expire" in run(BIOD, "--root", root, "--check-config", *flags, status=2).stderr


def test_a_read_only_server_serves_slots_and_changes_none(serve):
    cap = create_on(server := serve())
    server.kill()
    server = serve("--read-only", "--slot-expire", "1h")
    with slots.connect(server.address) as grid:
        slot = grid.open(cap)
        for change in (lambda: slot.append(b"y"), slot.renew, slot.delete, grid.create):
            with pytest.raises(Denied, match="read-only"):
                change()
        assert slot.read() == b"x" and "slot-expire is off" in server.log()


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    with Farm(tmp_path_factory.mktemp("four"), 4) as farm:
        yield farm


def test_delete_waits_for_every_server_unless_forced(four):
    slot = four.connect().create(b"x", k=2, n=4)
    four.cli("delete", slot.cap.read_only(), status=2)
    assert b"nothing was" in four.cli("delete", slot.cap, down=four.servers[:1], status=3).stderr
    forced = four.cli("delete", slot.cap, "--force", down=four.servers[:1])
    assert forced.stdout == b"deleted 3 shares\n" and b"shares may be left" in forced.stderr
    assert slot.delete() == 1 and not any(bucket(each, slot.cap).exists() for each in four.servers)
    for use in (slot.read, slot.delete, lambda: slot.overwrite(b"y")):
        with pytest.raises(NotFound):
            use()


def test_a_file_of_caps_drains_a_server_and_one_failure_stops_nothing(four, tmp_path):
    with heard_warnings():
        made = [four.connect().create(b"%d" % n, k=2, n=n) for n in (3, 4, 10)]
    leaving, path = four.holders(made[0].cap)[0], tmp_path / "caps"
    lines = [f"{slot.cap}  # notes" for slot in made]
    path.write_text(
        "\r\n\r\n".join(["# ours", "oops", f"URI:SSK:{'a' * 26}:{'a' * 52}", *lines]), "utf-16"
    )
    leaving.configure("slot-drain = true")
    assert leaving.reload()
    with Slots(leaving) as raw:
        assert raw.writev(write(0, 0, b"new")) == 28
    assert four.cli("check", "--cap-file", path, status=2).stdout.count(b"are draining") == 3
    done = four.cli("repair", "--cap-file", path, "--renew", "--json", status=2)
    reports = list(map(json.loads, done.stdout.splitlines()))
    assert [each["is_healthy"] and each["was_repaired"] for each in reports] == [True] * 3
    assert b"line 3: not a slot's cap" in done.stderr and b"2 of 5 slots need" in done.stderr
    assert count(leaving.root) == (0, 0, 0) and b"URI" not in done.stdout
    rest = [each for each in four.servers if each is not leaving]
    with (
        slots.connect([four.dead_address(), *(s.address for s in rest[1:])]) as grid,
        heard_warnings(),
    ):
        for slot in made:  # the vote has moved too, so one more server may be down
            grid.open(slot.cap).overwrite(b"on")
    leaving.configure("")
    assert leaving.reload()
