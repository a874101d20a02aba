"""Reading and writing slots on ten healthy servers."""

import hashlib
import io
import os
import random
import sys

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from support.harness import MIB, run
from support.slot_grid import SEGMENT, bucket, farm, heard_warnings, marks  # noqa: F401
from support.slot_wire import leases_in

from blobio import NotFound, TooLarge, UsageError, slots
from blobio.slots import draft, segment_buffer

pytestmark = marks("slot-api")
both_formats = pytest.mark.parametrize("format", ["sdmf", "mdmf"])


@pytest.fixture
def grid(farm):  # noqa: F811
    with farm.connect() as connected:
        connected.farm = farm
        yield connected


@both_formats
def test_contents_of_every_awkward_size_round_trip(grid, format):
    slot = grid.create(format=format)
    reader = grid.open(str(slot.cap.read_only()))
    assert reader.read() == b"" and slot.cap.format == format
    for size in (1, 2, 3, SEGMENT - 1, SEGMENT, 3 * SEGMENT + 1, 100, 0):
        slot.overwrite(data := os.urandom(size))
        assert reader.read() == data
        for offset, length in [(0, 0), (1, 1), (SEGMENT - 1, 2), (size, 5), (size + 9, 5)]:
            assert reader.read(offset, length) == data[offset : offset + length]
    health = grid.open(slot.cap.verifier()).check()
    assert health.is_healthy and [version.sequence for version in health.versions] == [9]


@pytest.mark.parametrize(("k", "n"), [(1, 1), (1, 3), (2, 2), (7, 10), (100, 255)])
@both_formats
def test_other_encodings(grid, format, k, n):
    with heard_warnings() as warned:
        slot = grid.create(data := os.urandom(200_000), format=format, k=k, n=n)
        slot.append(b"end")
    assert bool(warned) == (n > 10) and slot.check().is_healthy
    for path in list(grid.farm.files(slot.cap))[: n - k]:
        path.unlink()
    assert slot.read() == data + b"end"


def test_shares_follow_the_permutation_and_show_no_plaintext(grid):
    slot = grid.create(b"attack at dawn" * 100)
    index = slots.caps.from_base32(slot.cap.storage_index)

    def position(server):
        node_id = bytes.fromhex((server.root / "data/node-id").read_text())
        return hashlib.sha1(index + node_id).digest()

    assert grid.farm.holders(slot.cap) == sorted(grid.farm.servers, key=position)
    assert not any(b"attack" in whole for whole in grid.farm.snapshot(slot.cap).values())


@both_formats
def test_edits_and_appends_act_like_a_plain_file(grid, format, monkeypatch):
    monkeypatch.setattr(draft, "_DRAIN_EVERY", 2)  # as if the file were large
    dice, model, slot = random.Random(8), bytearray(), grid.create(format=format)
    script = [(0, 0), (0, SEGMENT), (None, SEGMENT), (None, 1), (None, SEGMENT - 1), (5, 1)]
    script += [(SEGMENT, SEGMENT), (None, SEGMENT), (None, 5 * SEGMENT), (SEGMENT - 1, 2)]
    script += [(dice.randrange(9 * SEGMENT), dice.randrange(3 * SEGMENT)) for _ in range(4)]
    for offset, size in script:
        data = dice.randbytes(size)
        if offset is None:
            slot.append(data)
            model += data
        else:
            slot.edit(offset, io.BytesIO(data))
            model[offset : offset + size] = data
        assert slot.read() == model and slot.check().is_healthy
    with pytest.raises(UsageError, match="past the slot's end"):
        slot.edit(len(model) + 1, b"x")


def test_a_range_an_edit_and_an_append_move_only_their_segments(grid):
    slot = grid.create(data := os.urandom(64 * SEGMENT))
    assert slot.cap.format == "mdmf"

    def moved(work):
        before = sum(grid.farm.counted(verb, "bytes") for verb in ("slot-read", "slot-write"))
        work()
        return sum(grid.farm.counted(v, "bytes") for v in ("slot-read", "slot-write")) - before

    assert moved(lambda: slot.read(20 * SEGMENT + 5, 4096)) < 2 * SEGMENT
    assert moved(lambda: slot.edit(20 * SEGMENT + 5, b"x" * 4096)) < 6 * SEGMENT
    assert moved(lambda: slot.append(b"y")) < 2 * SEGMENT
    assert (
        slot.read() == data[: 20 * SEGMENT + 5] + b"x" * 4096 + data[20 * SEGMENT + 4101 :] + b"y"
    )


def test_every_write_of_a_segment_has_a_new_salt(grid):
    slot, salts = grid.create(b"same", format="mdmf"), set()
    for write in (lambda: slot.edit(0, b"s"), lambda: slot.overwrite(b"same"), lambda: None):
        salts.add(next(iter(grid.farm.snapshot(slot.cap).values()))[468 + 2167 :][:16])
        write()
    assert len(salts) == 3


def test_a_large_sdmf_share_is_read_in_several_calls(grid, monkeypatch):
    slot = grid.create(data := os.urandom(9 * MIB), format="sdmf", k=1, n=1)
    assert slot.read() == data
    monkeypatch.setattr(segment_buffer, "LARGEST_SEGMENT", 9 * MIB)
    with pytest.raises(TooLarge, match="use MDMF"):
        slot.append(b"x")


MEASURED = """
import os, re, sys
from blobio import slots

class Zeros:
    left = int(sys.argv[2]) << 20
    def read(self, size):
        size = min(size, self.left)
        self.left -= size
        return bytes(size)

with slots.connect(sys.argv[1], happy=1) as grid:
    slot = grid.create(Zeros(), k=2, n=3)
    slot.read_into(os.devnull)
    assert slot.check().is_healthy
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


def test_mdmf_streams_in_bounded_memory(grid):
    peak = run(sys.executable, "-c", MEASURED, ",".join(grid.farm.addresses()), 128).stdout
    assert int(peak) * 1024 < 96 * MIB


def test_update_needs_the_version_that_it_read(grid):
    ours = grid.create(b"one")
    theirs = grid.open(ours.cap)
    with pytest.raises(UsageError, match="follows a read"):
        theirs.update(b"blind")
    assert theirs.read() == b"one"
    ours.update(b"two")
    ours.update(b"three")
    before = grid.farm.snapshot(ours.cap)
    with pytest.raises(slots.UncoordinatedWrite, match="nothing was written"):
        theirs.update(b"late")
    assert grid.farm.snapshot(ours.cap) == before
    theirs.overwrite(b"forced")
    ours.append(b"!")
    with pytest.raises(slots.UncoordinatedWrite):  # writing a part is not reading the whole
        ours.update(b"four")
    assert ours.read() == b"forced!"


def test_modify_tries_again_and_can_give_up(grid):
    slot, seen = grid.create(b"a"), []

    def meddled_with(times):
        def change(old):
            seen.append(old)
            if len(seen) <= times:
                grid.open(slot.cap).append(b"x")
            return old + b"!"

        return change

    assert slot.modify(meddled_with(2)) == b"axx!" == slot.read()
    assert seen == [b"a", b"ax", b"axx"]
    with pytest.raises(slots.UncoordinatedWrite):
        slot.modify(meddled_with(99), attempts=2)
    before = grid.farm.snapshot(slot.cap)
    assert slot.modify(lambda old: old) == b"axx!xx" and grid.farm.snapshot(slot.cap) == before


def test_a_key_with_the_old_exponent_17_is_read_and_used(grid, monkeypatch):
    usual = (rsa.generate_private_key(65537, 2048).private_numbers() for _ in range(99))
    p, q = next((key.p, key.q) for key in usual if key.p % 17 != 1 and key.q % 17 != 1)
    d, public = rsa.rsa_recover_private_exponent(17, p, q), rsa.RSAPublicNumbers(17, p * q)
    old = rsa.RSAPrivateNumbers(p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), public)
    monkeypatch.setattr(rsa, "generate_private_key", lambda *_: old.private_key())
    slot = grid.farm.connect().open(grid.create(b"old").cap)
    slot.append(b"er")
    assert slot.read() == b"older" and slot.check().is_healthy


def test_sources_and_targets(grid, tmp_path):
    (tmp_path / "in").write_bytes(data := os.urandom(300_000))
    slot = grid.create(tmp_path / "in")
    slot.append(memoryview(b"a-b-")[::2])
    slot.read_into(tmp_path / "out")
    slot.read_into(stream := io.BytesIO(), 299_999)
    assert (tmp_path / "out").read_bytes() == data + b"ab" and stream.getvalue() == data[
        -1:
    ] + b"ab"


def test_misuse_is_refused(grid):
    slot = grid.create(b"x")
    reader, verifier = grid.open(slot.cap.read_only()), grid.open(slot.cap.verifier())
    for misuse in (
        lambda: reader.overwrite(b""),
        lambda: reader.append(b"x"),
        lambda: reader.modify(bytes),
        reader.repair,
        verifier.read,
        lambda: slot.read(-1),
        lambda: slot.overwrite("text"),
        lambda: slot.overwrite(io.StringIO("text")),
        lambda: slot.modify(lambda old: None),
        lambda: grid.create(k=4, n=3),
        lambda: grid.create(n=256),
        lambda: grid.create(format="ldmf"),
        lambda: grid.farm.connect(happy=11).create(),
    ):
        with pytest.raises(UsageError):
            misuse()
    assert slot.read() == b"x" and str(slot.cap).split(":")[2] not in repr(slot)
    nowhere = grid.open(f"URI:SSK:{'a' * 26}:{'a' * 52}")
    for use in (nowhere.read, nowhere.renew, nowhere.repair, lambda: nowhere.overwrite(b"")):
        with pytest.raises(NotFound):
            use()
    assert not bucket(grid.farm.servers[0], nowhere.cap).exists()


def test_writes_share_one_lease_and_others_add_their_own(grid):
    slot = grid.create(b"x")
    grid.open(slot.cap).overwrite(b"y")
    assert {len(leases_in(path)) for path in grid.farm.files(slot.cap)} == {1}
    for seed in (1, 2, 3, 4, 4):
        other = grid.farm.connect(lease_secret=bytes([seed]) * 32)
        assert other.open(slot.cap.verifier()).renew() == 10
    assert {len(leases_in(path)) for path in grid.farm.files(slot.cap)} == {5}
