"""A root that a release wrote opens whole in today's code."""

import json
import os

import pytest
from support.ceph import aws_environment
from support.harness import MIB, assert_one_chain, cli, parse_records, sha

import blobio.cacher
import blobio.slots
from releases.installs import FORMATS

ALGORITHMS = "sha256", "blake3", "sha", "bc160", "btc20"


def put(install, service, data, *flags):
    done = install.cli("put", "-", "--service", service, *flags, input=data)
    return done.stdout.decode().split()[0]


def wrap(install, server):
    return install.cli("wrap", "--service", server.address).stdout.decode().strip()


def dirty(server):
    return json.loads(cli("status", "--root", server.root, "--json").stdout)["dirty"]


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_blobs(release, serve_with, serve, root, end):
    old = serve_with(release)
    blobs = {
        put(release, old.address, data, "--algorithm", name): data
        for name, data in zip(
            ALGORITHMS, (os.urandom(2 * MIB), b"b", b"c", b"d", b"e"), strict=True
        )
    }
    old.take(b"c")
    blobs = {udig: data for udig, data in blobs.items() if data != b"c"} | {old.put(b"f"): b"f"}
    getattr(old, end)()
    assert (root / "data/format").read_text().split() == [str(FORMATS[release.name])]

    with serve().connect() as client:
        assert dict(client.listing()) == {udig: len(data) for udig, data in blobs.items()}
        assert list(client.get_many(blobs)) == list(blobs.values())
        assert not client.eat(sha(b"c"))
    cli("fsck", "--root", root)


def test_the_chain_goes_on(release, serve_with, serve):
    old = serve_with(release)
    udigs = [old.put(b"rolled")]
    rolled = wrap(release, old)
    udigs.append(old.put(b"wrapped"))
    _, (unrolled, _) = old.wrap()
    release.cli("roll", rolled, "--service", old.address)
    udigs.append(old.put(b"live"))
    old.stop()

    new = serve()
    udigs.append(new.put(b"new"))
    wrap_set, logs = new.wrap()
    assert logs[1:] == [unrolled]
    assert b"whole" in new.cli("brr", "check", "--chain", wrap_set).stdout
    logs += new.get(rolled).decode().split()
    assert_one_chain(new.get, logs)
    records = [record for log in logs for record in parse_records(new.get(log))]
    assert sorted(record.udig for record in records if record.verb == "put") == sorted(udigs)


def test_slots(release, serve_with, serve, tmp_path):
    olds = [serve_with(release, root=tmp_path / f"s{number}") for number in range(2)]

    def slot(*arguments, **options):
        grid = ",".join(old.address for old in olds)
        return release.cli("slot", *arguments, "--grid", grid, **options).stdout.decode().strip()

    contents = {
        slot("create", "-k", 2, "-n", 2, "--format", kind, input=data): data
        for kind, data in (("sdmf", b"small"), ("mdmf", os.urandom(300_000)))
    }
    node_ids = json.loads(slot("check", next(iter(contents)), "--json"))["node_ids"]
    for old in olds:
        old.stop()

    news = [serve(root=old.root) for old in olds]
    with blobio.slots.connect([new.address for new in news]) as grid:
        for cap, data in contents.items():
            health = grid.open(cap).check()
            assert health.is_healthy and set(health.node_ids.values()) == set(node_ids.values())
            assert grid.open(cap).read() == data
            grid.open(cap).append(b"more")
            assert grid.open(cap).read() == data + b"more"


def test_the_cacher(release, serve_with, serve, root):
    old = serve_with(release, "--cacher")
    # Enough keys to split the index's buckets, from before a compaction and after it.
    fill = """
import sys, blobio.cacher
with blobio.cacher.connect(sys.argv[1]) as cache:
    cache.put_many((str(n), b"old %d" % n) for n in range(500))
    cache.compact()
    cache.put_many([("0", b"replaced"), ("1", b"")])
    print(cache.query("2").entry_time)
"""
    entry_time = int(release.run("python", "-c", fill, root).stdout)
    old.stop()

    serve("--cacher")
    keys = [str(n) for n in range(501)]
    values = [b"replaced", b"", *(b"old %d" % n for n in range(2, 500)), None]
    with blobio.cacher.connect(str(root)) as cache:
        assert cache.get_many(keys) == values and cache.query("2").entry_time == entry_time
        cache.put("500", b"new")
        cache.compact()
        assert cache.get_many(keys) == [*values[:-1], b"new"]


def test_clean_blobs_stay_clean_and_dirty_ones_go_up(release, serve_with, serve, root, tmp_path):
    parent = serve_with(release, root=tmp_path / "parent")
    old = serve_with(release, "--parent", parent.address)
    clean = {old.put(b"written"): b"written", parent.put(b"fetched"): b"fetched"}
    assert old.get(sha(b"fetched")) == b"fetched"
    old.stop()
    parent.stop()
    unsent = put(release, f"fs:{root}", b"dirty")

    new = serve("--parent", parent.address)
    assert {udig: new.get(udig) for udig in clean} == clean
    new.await_log("cannot upload")
    assert dirty(new) == 1
    assert new.cli("dropcache").stdout == b"dropped 2 blobs\n"
    assert new.get(unsent) == b"dirty"
    new.stop()  # so as not to wait out the uploader's back-off
    parent.start()
    new.start()
    new.cli("flush")
    assert dirty(new) == 0 and parent.get(unsent) == b"dirty"


@pytest.mark.xdist_group("ceph")
def test_a_bucket(release, ceph, serve_with, serve, root, tmp_path):
    prefix = f"release/{os.urandom(8).hex()}"
    flags, env = ("--backing", f"s3://blobs/{prefix}"), aws_environment(ceph.port)
    old = serve_with(release, *flags, env=env)
    blobs = {put(release, old.address, data): data for data in (b"small", os.urandom(2 * MIB))}
    wrap_set = wrap(release, old)
    release.cli("flush", "--service", old.address)
    old.stop()
    unsent = put(release, f"fs:{root}", b"dirty")

    new = serve(*flags, env=env)
    new.cli("flush")
    assert ceph.s3.get_object(Bucket="blobs", Key=f"{prefix}/{unsent}")["Body"].read() == b"dirty"

    bare = serve(*flags, env=env, root=tmp_path / "bare")
    assert {udig: bare.get(udig) for udig in blobs} == blobs
    assert b"whole" in bare.cli("brr", "check", "--chain", wrap_set).stdout
