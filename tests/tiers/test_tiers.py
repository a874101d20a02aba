"""A tree of caches, and the content store's commands."""

import os
import signal
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import (
    MIB,
    NO,
    OK,
    blob_file,
    cli,
    damage,
    free_port,
    read,
    sha,
    sha256,
    wait_until,
)
from support.tiers import WITH_HTTP, gauge, gets, held, status

import blobio

KIB = 1024


def test_seven_servers_three_deep(node):
    top = node("top", None, "--retain")
    middles = [node("m0", top), node("m1", top, "--prefork", 2)]
    nodes = [top, *middles, *(node(f"leaf{n}", middles[n % 2]) for n in range(4))]
    blobs = [os.urandom(size) for _ in nodes for size in (0, 64, 4096, MIB)]
    refs = []
    for index, server in enumerate(nodes):
        with server.connect(algorithm="sha") as client:
            for blob in blobs[4 * index : 4 * index + 4]:
                if blob:
                    with pytest.raises(blobio.NotFound):
                        client.get(sha(blob))
                    assert not nodes[-1].has(sha(blob))
                refs.append(client.put(blob).replace("sha:", "sha1-"))

    def load_everywhere():
        for server in reversed(nodes):
            assert server.cli("load", *refs).stdout == b"".join(blobs)

    load_everywhere()
    assert [server.cli("dropcache").stdout for server in nodes] == [b"dropped 0 blobs\n"] + [
        b"dropped 21 blobs\n"
    ] * 6
    load_everywhere()
    middles[0].kill()
    middles[0].start()
    for server in nodes:
        server.cli("dropcache")
    load_everywhere()
    assert {server.ask(f"take {sha(blobs[1])}") for server in nodes} == {NO}


def test_every_dialect_fills_and_counts(node):
    top = node("top")
    leaf = node("leaf", top, listen=["127.0.0.1:0", "bio4:127.0.0.1:0", "http://127.0.0.1:0"])
    blobs = [os.urandom(size) for size in (9, 3 * MIB, 3 * MIB)]
    udigs = [top.put(blob) for blob in blobs]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    ranged = urllib.request.Request(
        f"{leaf.addresses[2]}/blobs/{udigs[2]}", headers={"Range": "bytes=5-9"}
    )
    for _ in range(2):
        assert [leaf.get(udigs[0]), leaf.wires[1].get(udigs[1])] == blobs[:2]
        assert opener.open(ranged).read() == blobs[2][5:10]
        wait_until(lambda: held(leaf) == set(udigs) and not leaf.scratch())
    assert [gets(top, udig) for udig in udigs] == [1, 1, 1]
    assert top.get(leaf.wires[1].put(b"up")) == b"up"
    found = status(leaf)
    assert (found["events"]["hits"], found["events"]["misses"], found["dirty"]) == (3, 3, 0)
    assert b"\nbiod_cache_misses_total 3\n" in opener.open(f"{leaf.addresses[2]}/metrics").read()
    top.stop()
    with pytest.raises(urllib.error.HTTPError, match="503"):
        opener.open(f"{leaf.addresses[2]}/blobs/{sha(b'absent')}")


@pytest.mark.parametrize("size", [300 * KIB, 12 * MIB])
def test_many_misses_cause_one_fetch_though_the_first_client_stalls(node, model, size):
    top = node("top", None, "--max-rate", size)
    blob = os.urandom(size)
    udig = cli("put", "-", "--service", f"fs:{top.root}", input=blob).stdout.split()[0].decode()
    leaf = node("leaf", top, *model, "--net-timeout", "1h")
    with leaf.begin(f"get {udig}"), ThreadPoolExecutor(12) as pool:
        wait_until(lambda: leaf.scratch() or held(leaf))
        assert all(pool.map(lambda _: leaf.get(udig) == blob, range(12)))
    assert gets(top, udig) == 1


def test_a_miss_streams_and_a_cut_fetch_keeps_nothing(node):
    top = node("top", None, "--max-rate", "2M")
    blob = os.urandom(64 * MIB)
    udig = cli("put", "-", "--service", f"fs:{top.root}", input=blob).stdout.split()[0].decode()
    leaf = node("leaf", top)
    with leaf.begin(f"get {udig}") as first, leaf.begin(f"get {udig}") as second:
        assert read(first, 1003) == read(second, 1003) == OK + blob[:1000]
        top.kill()
        assert max(len(read(first)), len(read(second))) < len(blob) - 1000
    wait_until(lambda: not leaf.scratch())
    assert held(leaf) == set()


def test_a_killed_fetcher_does_not_block_the_next(node):
    top = node("top", None, "--max-rate", "4M")
    blob = os.urandom(6 * MIB)
    udig = cli("put", "-", "--service", f"fs:{top.root}", input=blob).stdout.split()[0].decode()
    leaf = node("leaf", top)
    with leaf.begin(f"get {udig}") as sock:
        read(sock, 9)
        for worker in leaf.children("worker"):
            worker.kill()
        read(sock)
    assert leaf.get(udig) == blob


def test_a_corrupt_blob_at_the_parent_is_not_passed_on(node):
    top = node("top")
    leaf = node("leaf", top)
    udig = top.put(os.urandom(3 * MIB))
    damage(blob_file(top.root, udig))
    with leaf.connect() as blobs, pytest.raises(blobio.Corrupt):
        blobs.get(udig)
    assert held(leaf) == set()


@pytest.mark.parametrize("outage", [signal.SIGKILL, signal.SIGSTOP])
def test_while_the_parent_is_down(node, outage):
    top = node("top")
    leaf = node("leaf", node("middle", top, "--net-timeout", 1))
    cached, cold = leaf.put(b"cached"), top.put(b"cold")
    os.killpg(top.pid, outage)
    assert leaf.get(cached) == b"cached" and leaf.wrap()
    for arguments in (["get", cold], ["put", "-"], ["flush", "--service", leaf.address]):
        done = leaf.cli(*arguments, input=b"new", status=3)
        assert f"the parent {top.address}".encode() in done.stderr and b"No such" not in done.stderr
    assert leaf.offer(b"cached") == NO
    top.kill()
    top.start()
    assert leaf.get(cold) == b"cold"


def test_the_parents_refusal_is_the_caches(node):
    leaf = node("leaf", node("top", None, "--max-blob-size", 3))
    assert b"File too large" in leaf.cli("store", input=b"1234", status=1).stderr
    assert held(leaf) == set()


@pytest.mark.parametrize("length", [1, 3])
def test_a_loop_of_parents_is_named(node, length):
    places = [f"127.0.0.1:{free_port()}" for _ in range(length)]
    ring = [node(f"n{n}", places[n - 1], listen=[place]) for n, place in enumerate(places)]
    for arguments in (["get", sha(b"x")], ["store"]):
        assert b"form a loop" in ring[0].cli(*arguments, input=b"x", status=1).stderr


def test_eviction_takes_the_least_recently_used_and_spares_unrolled_logs(node):
    top = node("top")
    leaf = node("leaf", top, "--cache-size", "1000K")
    favourite = leaf.put(os.urandom(100 * KIB))
    (log,) = leaf.wrap()[1]
    leaf.cli("flush")
    others = []
    for _ in range(20):
        others.append(leaf.put(os.urandom(100 * KIB)))
        leaf.get(favourite)
    wait_until(lambda: len(held(leaf) & set(others)) <= 8)
    assert {favourite, log, others[-1]} <= held(leaf) and others[0] not in held(leaf)
    huge = os.urandom(2 * MIB)
    assert leaf.get(leaf.put(huge)) == huge and sha(huge) not in held(leaf)
    leaf.cli("dropcache")
    assert held(leaf) == {log}
    assert all(map(leaf.has, others))


def test_blobs_that_were_there_are_dirty_until_each_new_parent_has_them(node):
    leaf = node("leaf", None, "--cache-size", "4K")
    udigs = {leaf.put(os.urandom(size)) for size in (9, 20 * KIB, 2 * MIB)}
    assert "cache-size is ignored" in leaf.log()
    for name, flags in (("first", []), ("second", ["--cache-size", "4K"])):
        leaf.kill()
        place = f"127.0.0.1:{free_port()}"
        leaf = node("leaf", place, *flags, listen=WITH_HTTP)
        assert leaf.cli("dropcache").stdout == b"dropped 0 blobs\n"
        assert b"cannot connect" in leaf.cli("flush", status=3).stderr
        assert gauge(leaf, "dirty_blobs") == [3] and all(map(leaf.has, udigs))
        top = node(name, listen=[place])
        wait_until(lambda: gauge(leaf, "dirty_blobs") == [0], "the uploader")  # noqa: B023
        assert held(top) == udigs
    wait_until(lambda: len(held(leaf)) <= 1)


def test_store_and_load(server):
    data = os.urandom(5 * MIB)
    for flags, pieces in [
        ([], [data]),
        (["--chunksize", "2M"], [data[: 2 * MIB], data[2 * MIB : 4 * MIB], data[4 * MIB :]]),
    ]:
        refs = server.cli("store", *flags, input=data).stdout
        assert refs.decode().split() == [f"sha1-{sha(piece)[4:]}" for piece in pieces]
        assert server.cli("load", input=refs.upper().replace(b"\n", b"\r\n\r\n")).stdout == data
    assert server.cli(
        "store", "--chunksize", 2, "--algorithm", "sha256", input=b"aabb"
    ).stdout.decode().split() == [sha256(piece).replace(":", "-") for piece in (b"aa", b"bb")]
    assert server.cli("store").stdout == b"sha1-da39a3ee5e6b4b0d3255bfef95601890afd80709\n"
    assert server.cli("get", sha256(b"aa").replace(":", "-")).stdout == b"aa"
    assert b"No such file or directory" in server.cli("load", sha(b"absent"), status=1).stderr
    assert b"Function not implemented" in server.cli("flush", status=1).stderr


def test_gc_keeps_what_is_listed_and_the_whole_audit_chain(server, tmp_path):
    wanted, unwanted = server.put(b"wanted"), server.put(b"unwanted")
    for _ in range(3):
        name = server.wrap()[0]
        server.ask(f"roll {name}")
    (tmp_path / "keep").write_text(f"{wanted}  a name\n")
    (tmp_path / "bad").write_text(f"{wanted}\n{unwanted[:-1]}\n")
    gc = ("gc", "--root", server.root, "--keep", tmp_path / "keep")
    assert b"already running" in cli(*gc, "--delete", status=3).stderr
    server.stop()
    assert b"bad, line 2" in cli(*gc, tmp_path / "bad", "--delete", status=2).stderr
    assert b"names no blob" in cli(*gc, "-", "--delete", status=2).stderr
    assert cli(*gc).stdout == f"{unwanted}  8\n".encode() and unwanted in held(server)
    assert cli(*gc, "--delete").stdout == f"{unwanted}  8\n".encode()
    assert server.records()[-1][2:5] == ("take", unwanted, "ok,ok,ok")
    assert len(held(server)) == 7 and wanted in held(server)
    cli("brr", "check", "--chain", name, "--service", f"fs:{server.root}")
    blob_file(server.root, name).unlink()
    done = cli(*gc, "--delete")
    assert b"chain is broken" in done.stderr and done.stdout == b""


def test_gc_at_a_root_keeps_the_audit_chains_of_its_caches(node, tmp_path):
    top = node("top")
    leaf = node("leaf", top)
    first = leaf.wrap()[0]  # of an empty log
    wanted = leaf.put(b"wanted")
    lookalike = leaf.put(f"{wanted}\n".encode())
    leaf.ask(f"roll {leaf.wrap()[0]}")
    head = leaf.wrap()[0]
    leaf.cli("flush")
    top.stop()
    (tmp_path / "keep").write_text(wanted)
    done = cli("gc", "--root", top.root, "--keep", tmp_path / "keep", "--delete")
    assert done.stdout.split()[::2] == [lookalike.encode()] and first in held(top)
    cli("brr", "check", "--chain", head, "--service", f"fs:{top.root}")
