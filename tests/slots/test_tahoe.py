"""Shares that Tahoe-LAFS wrote, on our servers; and ours, on Tahoe's."""

import hashlib
import os
import shutil

import pytest
from support.slot_grid import (  # noqa: F401
    SEGMENT,
    bucket,
    farm,
    heard_warnings,
    install,
    marks,
    tahoe_fixture,
)
from support.slot_tahoe import Tahoe
from support.slot_wire import leases_in

from blobio.slots import hashes
from blobio.slots.caps import from_base32

# ruff: noqa: F811
pytestmark = marks("slot-tahoe")
FIXTURES = ["sdmf-empty", "sdmf-13", "sdmf-5k-seq3", "sdmf-2of4"]
FIXTURES += ["mdmf-empty", "mdmf-tiny", "mdmf-300k", "mdmf-2of4-edited"]


@pytest.fixture(scope="module")
def tahoe(tmp_path_factory):
    with Tahoe(tmp_path_factory.mktemp("tahoe")) as running:
        yield running


@pytest.mark.parametrize("name", FIXTURES)
def test_tahoes_shares_are_read_and_then_rewritten(farm, name):
    folder, entry = tahoe_fixture(name)
    for share in entry["shares"]:
        root = farm.servers[int(share["server"][1:])].root
        install(folder / share["path"], root / "data" / share["path_on_server"])
    grid = farm.connect()
    slot, reader = grid.open(entry["rw_cap"]), grid.open(entry["ro_cap"])
    data = reader.read()
    assert hashlib.sha256(data).hexdigest() == entry["plaintext_sha256"] and slot.read() == data
    health = grid.open(entry["verify_cap"]).check()
    assert health.is_healthy and health.versions[0].sequence == entry["seqnum"]
    leases = [leases_in(path) for path in farm.files(slot.cap)]
    slot.append(b"ours")
    assert reader.read() == data + b"ours" and slot.check().is_healthy
    slot.overwrite(b"rewritten")
    assert reader.read() == b"rewritten" and slot.check().is_healthy
    assert [leases_in(path)[:-1] for path in farm.files(slot.cap)] == leases


def test_lease_secrets_are_derived_as_tahoe_derives_them():
    folder, entry = tahoe_fixture("sdmf-13")
    share, index = entry["shares"][0], from_base32(entry["storage_index"])
    records = leases_in(folder / share["path"])
    for master, record in zip(entry["lease_secrets"], records, strict=True):
        secrets = hashes.lease_secrets(from_base32(master), index, from_base32(share["nodeid"]))
        assert tuple(hashlib.blake2b(s, digest_size=32).digest() for s in secrets) == record[2:4]


def tahoe_bucket(tahoe, cap):
    return tahoe.shares / cap.storage_index[:2] / cap.storage_index


def hand_over(farm, tahoe, cap, first=0):
    shutil.rmtree(tahoe_bucket(tahoe, cap), ignore_errors=True)
    for path in list(farm.files(cap))[first:]:
        install(path, tahoe_bucket(tahoe, cap) / path.name)


@pytest.mark.parametrize("format", ["sdmf", "mdmf"])
@pytest.mark.parametrize(("size", "k", "n"), [(0, 3, 10), (13, 3, 10), (300_001, 3, 10), (9, 2, 4)])
def test_tahoe_reads_and_verifies_what_we_write(farm, tahoe, format, size, k, n):
    slot = farm.connect().create(data := os.urandom(size), format=format, k=k, n=n)
    hand_over(farm, tahoe, slot.cap)
    assert tahoe.read(slot.cap.read_only()) == data
    slot.append(more := os.urandom(2 * SEGMENT))
    slot.edit(SEGMENT - 2, b"edit")
    data = (data + more)[: SEGMENT - 2] + b"edit" + (data + more)[SEGMENT + 2 :]
    next(iter(farm.files(slot.cap))).unlink()
    assert slot.repair().was_repaired
    hand_over(farm, tahoe, slot.cap)
    verdict = tahoe.verify(slot.cap)
    assert (verdict["count-shares-good"], verdict["count-corrupt-shares"]) == (n, 0)
    hand_over(farm, tahoe, slot.cap, first=n - k)
    assert tahoe.read(slot.cap) == data


def test_tahoe_reads_an_edit_made_while_a_share_was_missing(farm, tahoe):
    slot = farm.connect().create(data := os.urandom(9 * SEGMENT))
    next(iter(farm.files(slot.cap))).unlink()
    with pytest.warns(UserWarning, match="9 of 10 shares"):
        slot.edit(0, b"edit")
    hand_over(farm, tahoe, slot.cap)
    assert tahoe.read(slot.cap) == b"edit" + data[4:]


@pytest.mark.parametrize("format", ["sdmf", "mdmf"])
def test_a_slot_moves_from_a_live_tahoe_and_spreads_out(farm, tahoe, format):
    slot = farm.connect().open(tahoe.create(os.urandom(400_000), format))
    tahoe.write(slot.cap, data := os.urandom(300_000))
    shutil.copytree(tahoe_bucket(tahoe, slot.cap), bucket(farm.servers[0], slot.cap))
    assert slot.read() == data and slot.check().problems == ("spread over 1 of 10 servers",)
    assert slot.repair().is_healthy and len(set(farm.holders(slot.cap))) == 10
    slot.append(b"ours")
    hand_over(farm, tahoe, slot.cap)
    assert tahoe.read(slot.cap) == data + b"ours"
