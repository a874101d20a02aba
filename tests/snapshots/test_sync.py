"""sync copies names, their histories and their blobs' tenures."""

import random

import pytest
from releases.installs import last_release
from support.harness import MIB, cli, sha256
from support.snapshot_folders import contents, make

import blobio
from blobio.blob import Blob
from blobio.cli.sync_blobs import BlobCopier
from blobio.cli.sync_names import NameCopier
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE

LARGE = random.Random(0).randbytes(MIB + 1)


@pytest.fixture
def mirror(tmp_path):
    with blobio.connect(f"fs:{tmp_path}/mirror") as mirror:
        yield mirror


@pytest.fixture
def sync(root, tmp_path):
    return lambda status=0: cli("sync", f"fs:{root}", f"fs:{tmp_path}/mirror", status=status)


def stash(client, data, tenure):
    (udig,) = client._transport.stash_many([Blob(sha256(data), len(data), data)], tenure)
    return udig


def test_names_histories_and_tenures(client, root, serve, folder, out):
    for data in (b"1", b"2", b"3"):
        client.save(make(folder, {"f": data}), "n")
    client.forget("n", [1])
    udigs = [client.put(b"2"), sha256(b"3"), stash(client, LARGE, PRIVATE)]
    client.name("spaces/s/key", udigs[2])
    source, target = serve(), serve(root=out.with_name("mirror"))
    assert b"3 versions of 2 names" in cli("sync", source.address, target.address).stdout
    with target.connect() as mirror:
        assert list(mirror.history("n")) == list(client.history("n"))
        assert list(mirror.names()) == list(client.names())
        assert mirror._transport.tenures(udigs) == [OWNED, COLLECTABLE, PRIVATE]
        mirror.restore("n@2", out)
        assert contents(out) == {"f": b"2"}
        assert mirror.prune(delete=True)[0] == 3  # version 1, and no pin is left
        client.prune(delete=True)
        client.put(b"3")
        client.name("spaces/s/key", udigs[0])
        assert cli("sync", source.address, target.address).stdout.startswith(b"copied 1 blob ")
        assert mirror._transport.tenures(udigs[1:2]) == [OWNED]
        assert mirror.lookup("spaces/s/key").udig == udigs[0]


def test_histories_that_follow_lead_or_part(client, mirror, sync):
    a, b, c = client.put_many([b"a", b"b", b"c"])
    for name in ("follows", "forgot", "leads", "parts", "parts unseen"):
        client.name(name, a)
    sync()
    for name in ("follows", "forgot", "parts", "parts unseen", "parts unseen"):
        client.name(name, b)
    client.forget("forgot", [1]), client.forget("parts unseen", [1, 2])
    for name in ("leads", "parts", "parts unseen"):
        mirror.name(name, c)
    said = sync(status=1).stderr.decode().splitlines()
    assert [line.split(", at")[0] for line in said] == [
        f"blobio: {name!r}: its histories have diverged" for name in ("parts", "parts unseen")
    ]
    for version in mirror.names():
        last = b if version.name.startswith("fo") else c
        assert [each.udig for each in mirror.history(version.name)] == [a, last]


def test_a_version_saved_after_the_listing_brings_its_blobs(client, mirror, folder, out):
    client.save(make(folder, {"d": {"f": LARGE}}), "n")
    ends = client._transport, mirror._transport
    ends[1].hold(pin := "0" * 32, [])
    assert NameCopier(*ends, BlobCopier(*ends, pin)).copy_all() == 0
    mirror.restore("n", out)
    assert contents(out) == contents(folder)


def test_with_the_last_release(client, root, mirror, folder, out, tmp_path):
    udig = client.save(make(folder, {"f": b"1"}), "n").version.udig
    with last_release().serve(tmp_path / "old") as old:
        assert b"no names are copied" in cli("sync", f"fs:{root}", old.address).stderr
        secret = stash(client, b"secret", PRIVATE)
        assert b"private" in cli("sync", f"fs:{root}", old.address, status=1).stderr
        assert not old.has(secret)
        assert cli("sync", old.address, f"fs:{tmp_path}/mirror").stderr == b""
    mirror.restore(udig, out)
    assert contents(out) == {"f": b"1"}
