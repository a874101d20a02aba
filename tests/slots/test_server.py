"""The slot verbs: containers, bounds, tests, leases, limits and atomicity."""

import hashlib
import operator
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.harness import MIB, Server, peak_memory, wait_until
from support.slot_grid import flip
from support.slot_wire import ENABLER, INDEX, Slots, expect, lease, leases_in, write

from blobio.slots.caps import to_base32
from blobio.slots.hashes import migration_proof

pytestmark = pytest.mark.xdist_group("slot-server")
V1_MAGIC = b"Tahoe mutable container v1\n\x75\x09\x44\x03\x8e"


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("host") / "root", "--max-blob-size", "20M")
    yield server
    server.kill()
    assert "internal error" not in server.log()


def new_slot(server):
    return Slots(server, to_base32(os.urandom(16)))


@pytest.fixture
def slot(host):
    with new_slot(host) as session:
        yield session


def test_reads_stay_inside_the_data(slot):
    assert slot.readv((0, 10)) == {} and not slot.folder.exists()
    slot.store(b"lease " + lease(1), write(3, 0, b"0123456789"), write(7, 0, b"x"))
    most = 2**63 - 1
    spans = {(2, 3): b"234", (8, 99): b"89", (10, 9): b"", (most, most): b"", (-3, 2): b"78"}
    spans |= {(-3, most): b"789", (-12, 4): b"01", (-468, 400): b"", (-most, most): b"0123456789"}
    assert slot.readv(*spans, shares=[3, 9]) == {3: list(spans.values())}
    assert sorted(os.listdir(slot.folder)) == ["3", "7"]
    assert (slot.folder / "3").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["lt", "le", "eq", "ne", "ge", "gt"])
def test_each_operator_decides_and_the_old_data_comes_back(slot, name):
    for specimen in (b"", b"b", b"bb", b"bbb", b"c"):
        slot.store(write(0, 0, b"abb"))
        passes = getattr(operator, name)(b"bb", specimen)
        tests = expect(1, 0, 1, "eq", b""), expect(0, -2, 5, name, specimen)
        assert slot.writev(write(0, 1, b"ZZ"), *tests) == (passes, [b"", b"bb"])
        assert slot.contents() == {0: b"aZZ" if passes else b"abb"}


STEP = st.tuples(st.integers(0, 1), st.integers(0, 900), st.binary(min_size=1, max_size=40))
CALL = st.tuples(
    st.sets(st.integers(0, 1)), st.lists(STEP, max_size=3), st.none() | st.integers(0, 600)
)


@settings(max_examples=40)
@given(st.lists(CALL, max_size=6))
def test_writes_act_like_a_plain_file_and_never_expose_leases_or_old_bytes(host, calls):
    with new_slot(host) as slot:
        slot.store(write(0, 0, b"\xee" * 700))
        for seed in range(6):
            assert slot.ask("slot-lease", slot.index, body=lease(seed)) == ("1", b"")
        model, leases = {0: bytearray(b"\xee" * 700)}, leases_in(slot.folder / "0")
        for replaced, writes, limit in calls:
            steps = [b"replace %d\n" % number for number in replaced]
            model |= {number: bytearray() for number in replaced}
            for number, offset, data in writes:
                steps.append(write(number, offset, data))
                share = model.setdefault(number, bytearray())
                share += bytes(max(0, offset - len(share)))
                share[offset : offset + len(data)] = data
            if limit is not None:
                steps.append(b"truncate 0 %d\n" % (limit + 1))
                del model[0][limit + 1 :]
            slot.store(*steps)
            assert slot.contents() == model and leases_in(slot.folder / "0") == leases


def test_copy_reads_the_old_data_and_truncation_to_nothing_deletes(slot):
    slot.store(write(0, 0, b"abcdef"))
    slot.store(write(0, 0, b"XYZ"), b"copy 0 0 2 6\n")
    assert slot.contents() == {0: b"XYZbcdef"}
    assert slot.writev(b"copy 0 4 0 5\n") == 22
    slot.store(b"truncate 0 0\n")
    assert not slot.folder.exists()


def test_a_wrong_enabler_changes_and_reveals_nothing(slot):
    slot.store(write(0, 0, b"mine"))
    slot.readv()
    assert slot.writev(expect(0, 0, 4, "ne", b""), write(5, 0, b"x"), enabler=bytes(32)) == 1
    slot.send("slot-write", slot.index, body=b"enabler " + b"0" * 64 + b"\n")
    assert slot.node_id.encode() in slot.input.readline()
    assert slot.contents() == {0: b"mine"}


def test_migration_needs_proof_of_the_old_enabler(slot, serve):
    slot.store(write(0, 0, b"moved"))
    slot.readv()
    other = serve()
    shutil.copytree(slot.folder.parents[1], other.root / "data/shares")
    with Slots(other, slot.index) as moved:
        assert moved.contents() == {0: b"moved"} and moved.node_id != slot.node_id
        new = b"n" * 32

        def migrate(proved_to, old_enabler):
            proof = migration_proof(bytes.fromhex(proved_to), old_enabler)
            body = f"{slot.node_id} {proof.hex()} {new.hex()}\n".encode()
            return moved.ask("slot-migrate", slot.index, body=body)

        assert migrate(moved.node_id, new) == migrate(slot.node_id, ENABLER) == 1
        assert moved.writev(write(0, 0, b"M"), enabler=new) == 1
        assert migrate(moved.node_id, ENABLER) == ("1", b"")
        assert moved.writev(write(0, 0, b"M")) == 1
        assert moved.writev(write(0, 0, b"M"), enabler=new) == (True, [])
        assert moved.contents() == {0: b"Moved"}
    other.stop()
    other.start()
    with Slots(other) as restarted:
        assert restarted.readv() == {} and restarted.node_id == moved.node_id


@pytest.mark.parametrize("is_v1", [True, False])
def test_leases_are_renewed_added_and_carried_along(slot, is_v1):
    assert slot.ask("slot-lease", slot.index, body=lease(0)) == 2
    slot.store(write(0, 0, b"x"))
    path = slot.folder / "0"
    magic = V1_MAGIC if is_v1 else path.read_bytes()[:32]
    path.write_bytes(magic + path.read_bytes()[32:])
    for seed in range(7):
        slot.store(b"lease " + lease(seed), write(0, 1000 * seed, b"x"))
    whole = path.read_bytes()
    path.write_bytes(whole[:104] + (5).to_bytes(4) + whole[108:])  # the first has long lapsed
    assert slot.ask("slot-lease", slot.index, body=lease(0)) == ("1", b"")
    slot.store(b"replace 0\n", write(0, 0, b"y"))
    secrets = [bytes([seed]) * 32 for seed in range(7)]
    stored = secrets if is_v1 else [hashlib.blake2b(s, digest_size=32).digest() for s in secrets]
    assert [record[2] for record in leases_in(path)] == stored
    assert all(record[1] > time.time() + 30 * 86400 for record in leases_in(path))
    assert path.read_bytes()[:32] == magic


def test_a_damaged_container_is_replaced_only_by_its_owner(slot):
    slot.store(write(0, 0, b"old"))
    flip(slot.folder / "0", 85)
    assert slot.readv((0, 9)) == {0: None}
    assert slot.writev(write(0, 0, b"theirs"), enabler=bytes(32)) == 1
    slot.store(write(0, 1, b"n"))
    assert slot.contents() == {0: b"\0n"}


def test_bad_requests_are_refused_and_the_session_goes_on(slot, host):
    for index in ("../../../../../../../etc/a", INDEX.upper(), INDEX[:-1] + "b", INDEX + "a"):
        assert slot.ask("slot-read", index) == slot.ask("slot-write", index) == 22
    assert slot.ask("slot-read") == slot.ask("slot-write", INDEX, body=write(0, 0, b"x")) == 22
    for step, errno in {
        b"write 0 -1 1\nx": 22,
        b"write 256 0 1\nx": 22,
        b"write 0 0 5\nx": 22,
        b"test 0 0 1 is 0\n": 22,
        b"replace 0\n": 22,
        b"x" * 300: 22,
        b"write 0 %d 1\nx" % (20 * MIB): 27,
        b"copy 0 0 %d 1\n" % (2**63 - 1): 27,
        b"test 0 0 1 eq 0\n" * 1025: 27,
    }.items():
        assert slot.writev(write(0, 0, b"first"), step) == errno
    assert slot.contents() == {} and host.scratch() == []
    slot.store(write(0, 9 * MIB, b"x"))
    assert slot.readv((0, 9 * MIB)) == slot.readv(*[(0, 1)] * 1025) == 27


def test_rules_space_and_counters_apply(serve):
    server = serve("--prefork", 2)
    with Slots(server) as slot:
        slot.store(write(0, 0, b"12345"))
        assert slot.writev(expect(0, 0, 1, "eq", b"")) == (False, [b"1"])
        assert slot.contents() == {0: b"12345"}
    requests = server.status()["requests"]
    assert requests["slot-write"] == {"ok": 1, "no": 1, "bytes": 5}
    assert requests["slot-read"] == {"ok": 1, "no": 0, "bytes": 5} and server.records() == []
    for flags, written, read in [
        (("--min-free", "1000T"), 28, {0: [b"1"]}),
        (("--rule", "allow slot-read from all"), 13, {0: [b"1"]}),
        (("--rule", "allow get from all"), 13, 13),
    ]:
        server.kill()
        with Slots(server := serve(*flags)) as slot:
            assert slot.writev(write(0, 0, b"x")) == written and slot.readv((0, 1)) == read
            assert written == 28 or slot.ask("slot-lease", INDEX, body=lease(1)) == 13


def test_a_disk_that_fills_leaves_the_share_as_it_was(serve, root, mount):
    mount("-t", "tmpfs", "-o", "size=2M", "tmpfs", root)
    with Slots(server := serve()) as slot:
        slot.store(write(0, 0, b"kept"))
        assert slot.writev(write(0, 0, b"lost"), write(0, 3 * MIB, b"x")) == 28
        assert slot.writev(write(0, 0, bytes(MIB + MIB // 2))) == 28
        assert slot.writev(b"replace 0\n", write(0, 0, bytes(3 * MIB))) == 28
        assert slot.contents() == {0: b"kept"} and server.scratch() == []


def test_workers_take_turns_and_readers_never_see_half_a_call(host, slot):
    def spelled(value):
        return b"%08d" % value * 5000

    slot.store(write(0, 0, spelled(0)), write(1, 0, spelled(0)))

    def count(_):
        with Slots(host, slot.index) as session:
            won = 0
            for _ in range(25):
                shares = session.contents()
                value = int(shares[0][:8])
                assert shares == {0: spelled(value), 1: spelled(value)}
                steps = [write(number, 0, spelled(value + 1)) for number in shares]
                won += session.writev(expect(0, 0, 8, "eq", shares[0][:8]), *steps)[0]
            return won

    with ThreadPoolExecutor(4) as pool:
        won = sum(pool.map(count, range(4)))
    assert won >= 25 and slot.contents()[1] == spelled(won)


def test_an_unfinished_request_holds_no_lock_and_changes_nothing(host, slot):
    slot.store(write(0, 0, b"old"))
    with Slots(host, slot.index) as stalled:
        body = f"enabler {ENABLER.hex()}\n".encode() + write(0, 0, b"new")
        stalled.sock.sendall(f"slot-write - {slot.index}\n{len(body)}\n".encode() + body)
        wait_until(host.scratch, "the journal")
        slot.store(write(0, 3, b"er"))
    wait_until(lambda: not host.scratch(), "the journal to go")
    assert slot.contents() == {0: b"older"}


def test_memory_does_not_follow_the_size_of_a_write(serve):
    server = serve("--prefork", 1, "--no-sync")
    with Slots(server) as slot:
        slot.store(write(0, 0, b"x"))
        before = peak_memory(server.helper("worker").pid)
        slot.store(write(0, 0, bytes(40 * MIB)))
        assert peak_memory(server.helper("worker").pid) - before < 16 * MIB
