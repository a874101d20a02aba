"""One suite that every Store passes."""

import os

import pytest
from support.ceph import aws_environment
from support.harness import MIB, sha, sha256
from support.packs import damage_stored

import blobio
from biod.settings.config import Config
from biod.startup import open_root
from blobio.root import Root
from blobio.tiers.store import TieredStore, WriteBackStore

WITH_CEPH = pytest.mark.xdist_group("ceph")


@pytest.fixture(
    params=[
        "tree",
        "tree with legacy trees",
        "packs",
        "tree beside packs",
        "cache of a parent",
        "cache of a parent, with packs",
        pytest.param("write-back to a bucket, with packs", marks=WITH_CEPH),
        pytest.param("write-back to a bucket", marks=WITH_CEPH),
        pytest.param("write-through to a bucket", marks=WITH_CEPH),
    ]
)
def store(request, root, serve, tmp_path, monkeypatch):
    if "legacy" in request.param:
        for name in ("sha_fs", "fs_sha", "cache-old"):
            (root / "data" / name).mkdir(parents=True)
    if "parent" in request.param:
        parent = serve(root=tmp_path / "parent").address
        store = open_root(Config({"root": str(root), "parent": [parent]})).store
    elif "bucket" in request.param:
        from blobio.tiers.bucket import Bucket

        for name, value in aws_environment(request.getfixturevalue("ceph").port).items():
            monkeypatch.setenv(name, value)
        bucket = Bucket(f"s3://blobs/{os.urandom(8).hex()}", 30)
        store = WriteBackStore(f"{root}/data", Root(str(root)).disk, "cache-test", bucket)
        store.write_through = "through" in request.param
    else:
        store = Root(str(root)).local
        store.packs_owned = request.param == "packs"
        if "packs" in request.param:
            store.need_packs()
    if isinstance(store, TieredStore):
        store.dirty.packs_owned = "packs" in request.param
    yield store
    assert os.listdir(root / "data/tmp") == []
    if isinstance(store, TieredStore):
        store.upstream.close()


def in_each_state(store):
    """Yield once as the store is, and if it is a cache, once clean and once emptied."""
    yield
    if isinstance(store, TieredStore):
        store.flush()
        yield
        store.drop_clean(())
        yield


def read(store, udig):
    with store.open(udig) as blob:
        data = blob.read()
        assert blob.size == len(data)
        return data


@pytest.mark.parametrize("size", [0, 1, MIB, MIB + 1])
def test_what_is_put_is_there(store, size):
    data = os.urandom(size)
    assert store.put("sha", [data[:1], data[1:]]) == store.put(sha(data), [data]) == sha(data)
    for _ in in_each_state(store):
        assert store.sizes([sha(data), sha256(b"absent")]) == [size, None]
        assert list(store.keep([sha(data)])) == [None]
        assert read(store, sha(data)) == data


def test_a_missing_blob(store):
    with pytest.raises(blobio.NotFound):
        store.open(sha(b"absent"))
    assert isinstance(store.keep([sha(b"absent")])[0], blobio.NotFound)
    assert read(store, sha256(b"")) == b""


def test_wrong_bytes_fail_alone_in_their_group(store):
    intakes = [store.receive(sha(name)) for name in (b"a", b"b", b"c", b"a")]
    for intake, data in zip(intakes, (b"a", b"not b", b"c", b"a"), strict=True):
        intake.write(data)
    store.commit(intakes)
    for intake in intakes:
        intake.close()
    assert [type(intake.failure) for intake in intakes] == [
        type(None),
        blobio.WrongDigest,
        type(None),
        type(None),
    ]
    assert store.sizes([sha(b"a"), sha(b"b"), sha(b"not b"), sha(b"c")]) == [1, None, None, 1]


def test_an_abandoned_intake_leaves_nothing(store):
    with store.receive("sha") as intake:
        intake.write(bytes(2 * MIB))
    assert list(store.listing()) == []


def test_the_listing_is_in_order_and_in_pages(store):
    stored = sorted(
        (store.put(name, [b"%d" % n]), 1) for n in range(5) for name in ("sha", "sha256")
    )
    for _ in in_each_state(store):
        assert list(store.listing()) == stored
        assert list(store.list(stored[3][0], 4)) == stored[4:8]


@pytest.mark.parametrize("size", [9, 2 * MIB])
def test_damage_is_never_returned_and_a_put_heals_it(store, root, size):
    data = os.urandom(size)
    udig = store.put("sha", [data])
    damage_stored(root, udig, data)
    try:
        assert read(store, udig) == data
    except (blobio.Corrupt, blobio.NotFound):
        store.put(udig, [data])
    for _ in in_each_state(store):
        assert read(store, udig) == data
    assert len(os.listdir(root / "data/quarantine")) == 1


def test_a_claim_forgets_unless_the_store_is_a_cache(store):
    udig = store.put("sha", [b"x"])
    if isinstance(store, TieredStore):
        with pytest.raises(blobio.Refused, match="refuses take"):
            store.claim(udig)
    else:
        with store.claim(udig) as claim:
            claim.forget()
        assert store.sizes([udig]) == [None]
