"""Several parents, several services, and a parent that is replaced."""

import os
import shutil
import signal

import pytest
from support.ceph import DROP
from support.harness import MIB, cli, free_port, sha, wait_until
from support.tiers import WITH_HTTP, dirty, gauge, held, page

import blobio
from blobio.transport.base import Transport
from blobio.transport.failover import Failover


def put_directly(server, *blobs):
    with blobio.connect(f"fs:{server.root}") as client:
        return client.put_many(blobs)


@pytest.mark.parametrize("outage", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "silent"])
def test_a_cache_fails_over_and_back(node, link, outage):
    top = node("top")
    first, second = node("first", top), node("second", top)
    wire = link(second)
    # No time-out could explain the switch.
    leaf = node("leaf", [first, wire], "--net-timeout", "1h", "--prefork", 1, listen=WITH_HTTP)
    before = leaf.put(os.urandom(100_000))
    os.killpg(first.pid, outage)
    small, large = leaf.put(b"small"), leaf.put(os.urandom(2 * MIB))
    assert leaf.get(top.put(b"cold")) == b"cold"
    leaf.cli("flush")
    assert {small, large} <= held(second) and before not in held(second)
    assert wire.up < 2 * MIB + 50_000
    wait_until(lambda: gauge(leaf, "upstream_up") == [0, 1])
    assert page(leaf, "/health")[0] == 200

    second.kill()
    wait_until(lambda: page(leaf, "/health")[0] == 503)
    first.kill()
    assert all(
        each.address.encode() in leaf.cli("store", input=b"x", status=3).stderr
        for each in (first, wire)
    )
    second.start()
    first.start()
    wait_until(lambda: gauge(leaf, "upstream_up") == [1, 1])
    assert leaf.put(b"back") in held(first) - held(second)


def test_a_parent_that_is_cut_off_from_its_own_counts_as_down(node, link):
    top = node("top")
    first = node("first", f"127.0.0.1:{free_port()}")
    leaf = node("leaf", [first, node("second", top)], listen=WITH_HTTP)
    assert leaf.put(b"x") in held(top)
    leaf.await_log("cannot reach its own upstream")
    assert gauge(leaf, "upstream_up") == [0, 1]


def test_a_cut_download_goes_on_from_where_it_stopped(node, link):
    top = node("top")
    (udig,) = put_directly(top, blob := os.urandom(12 * MIB))
    wire = link(top)
    wire.cut_after = 5 * MIB
    leaf = node("leaf", wire)
    assert leaf.get(udig) == blob and wire.down < 16 * MIB
    wait_until(lambda: held(leaf) == {udig})


@pytest.mark.parametrize("outage", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "silent"])
def test_a_client_fails_over_and_back(node, outage, tmp_path):
    first, second = node("first"), node("second")
    blobs = [b"%d" % n for n in range(3000)]
    with blobio.connect([first.address, second.address], timeout=None) as client:
        assert client.put(b"first") in held(first)

        def with_an_outage():
            yield from blobs[:2500]
            os.killpg(first.pid, outage)
            yield from blobs[2500:]

        udigs = client.put_many(with_an_outage())
        assert set(udigs) <= held(first) | held(second) and udigs[-1] in held(second)
        (tmp_path / "file").write_bytes(b"given")
        assert client.give(tmp_path / "file") in held(second)
        both = f"{first.address},{second.address}"
        assert cli("get", udigs[-1], "--service", both).stdout == blobs[-1]
        first.kill()
        first.start()
        wait_until(lambda: client.put(os.urandom(9)) in held(first))
        with pytest.raises(blobio.NotFound):  # an answer is final, even if it is no
            client.get(udigs[-1])


def test_several_services_can_do_all_that_one_can():
    abilities = {name for name in vars(Transport) if not name.startswith("_")}
    assert abilities - vars(Failover).keys() == {"lacks", "listing", "put_missing"}


def test_commas_in_an_address(tmp_path):
    assert cli("store", "--service", f"fs:{tmp_path}/a,b").returncode == 0
    assert (tmp_path / "a,b/data").is_dir()
    assert b"needs a port" in cli("store", "--service", "localhost:1,b", status=2).stderr
    assert b"at most 16" in cli("store", "--service", ",".join(["fs:x"] * 17), status=2).stderr


def test_only_the_upstream_can_say_that_it_has_a_blob(node, tmp_path):
    top = node("top")
    leaf = node("leaf", top)
    udig = leaf.put(b"x")
    leaf.cli("sync", leaf.address, f"fs:{tmp_path}/copy")
    top.take(b"x")
    with leaf.connect() as client:
        assert client.sizes([udig]) == [None] and not client.eat(udig) and leaf.get(udig) == b"x"
    assert b"copied 1 blob" in cli("sync", f"fs:{tmp_path}/copy", leaf.address).stdout
    assert top.has(udig)


@pytest.mark.parametrize("replacement", ["empty", "an older copy"])
def test_a_new_parent_is_offered_what_the_caches_hold(node, replacement, tmp_path):
    top = node("top", None, "--max-blob-size", "3M")
    middle = node("middle", top)
    leaf = node("leaf", middle)
    old = leaf.put(b"old")
    shutil.copytree(top.root / "data", tmp_path / "backup")
    udigs = {old, leaf.put(os.urandom(MIB + 1)), top.put(b"fetched")}
    too_large = leaf.put(os.urandom(2 * MIB))
    assert leaf.get(sha(b"fetched"))
    middle.cli("dropcache")
    top.kill()
    (top.root / "data").rename(tmp_path / "lost")
    if replacement == "an older copy":
        (tmp_path / "backup").rename(top.root / "data")
    top.flags[-1] = "1500K"
    top.start()
    if replacement == "empty":
        leaf.cli("dropcache")  # which must not drop the only copies
    wait_until(lambda: held(top) == udigs, "the offer")
    said = leaf.cli("flush", status=1).stderr
    assert too_large.encode() in said and b"File too large" in said
    leaf.cli("dropcache")
    assert held(leaf) == {too_large} and dirty(leaf) == 1


@pytest.mark.xdist_group("ceph")
def test_a_failover_saves_what_a_dead_root_had_not_uploaded(
    backed, node, link, proxy, ceph, prefix
):
    first, second = backed(name="first"), backed(name="second", port=ceph.port)
    wire = link(second)
    leaf = node("leaf", [first, wire])
    uploaded = leaf.put(os.urandom(MIB))
    fetched = first.put(b"removed since")
    assert leaf.get(fetched)
    first.cli("flush")
    ceph.s3.delete_object(Bucket="blobs", Key=f"{prefix}/{fetched}")
    proxy.rule = lambda _: DROP
    stranded = leaf.put(b"stranded")
    first.kill()
    leaf.cli("flush")
    second.cli("flush")
    assert ceph.keys(prefix) == {uploaded, stranded} and wire.up < MIB

    leaf.stop()
    third = backed("--write-through", name="third", port=ceph.port)
    node("leaf", third).cli("flush")
    assert ceph.keys(prefix) == {uploaded, stranded}
