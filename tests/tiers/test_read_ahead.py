"""A cache fetches together the blobs that a client asks for together."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.framed import Session
from support.harness import MIB, Wire, blob_file, damage, sha256
from support.tiers import gets, held, status

import blobio
from blobio.tiers.gathered import format_gathered, parse_gathered


def test_a_restore_through_two_cold_caches_takes_few_round_trips(node, link, tmp_path):
    top = node("top")
    wires = [link(top, round_trip=0.02)]
    wires.append(link(node("middle", wires[0]), round_trip=0.02))
    leaf = node("leaf", wires[1])
    blobs = [b"%d" % n for n in range(500)]
    blobs[100], blobs[101], blobs[102] = os.urandom(2 * MIB), b"", blobs[0]
    with top.connect() as client:
        udigs = client.put_many(blobs)
    damage(blob_file(top.root, udigs[200]))
    udigs[300] = sha256(b"absent")
    listing = "".join(f"{udig}  {at}\n" for at, udig in enumerate(udigs)).encode()
    done = leaf.cli("get", "--into", tmp_path / "out", "--jobs", 1, input=listing, status=1)
    assert len(done.stderr.splitlines()) == 2
    restored = {int(path.name): path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert restored == {at: blob for at, blob in enumerate(blobs) if at not in (200, 300)}
    assert max(wire.turns for wire in wires) < 60
    assert gets(top, udigs[100]) == gets(top, udigs[499]) == 1
    assert status(leaf)["events"]["misses"] == 498


def test_clients_that_ask_for_the_same_blobs_share_the_fetches(node):
    top = node("top", None, "--max-rate", "1M")
    leaves = [node(f"leaf{n}", middle) for middle in [node("middle", top)] for n in range(2)]
    blobs = [os.urandom(2000) for _ in range(200)]
    with blobio.connect(f"fs:{top.root}") as client:
        udigs = client.put_many(blobs)

    def restore(leaf):
        with leaf.connect() as client:
            return list(client.get_many(udigs))

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(restore, leaves * 3)) == [blobs] * 6
    assert sum(record.verb == "get" for record in top.records()) == len(blobs)


def test_a_small_cache_reads_only_a_little_ahead(node):
    top = node("top")
    leaf = node("leaf", top, "--cache-size", "2M")
    blobs = [os.urandom(100_000) for _ in range(60)]
    with top.connect() as there, leaf.connect() as here:
        assert list(here.get_many(there.put_many(blobs))) == blobs
    assert sum(record.verb == "get" for record in top.records()) == len(blobs)


def test_a_range_of_a_large_blob_is_not_the_whole_of_it(node, link):
    wire = link(top := node("top"))
    leaf = node("leaf", node("middle", wire))
    udig = top.put(blob := os.urandom(5 * MIB))
    with leaf.connect() as client:
        assert client.get_range(udig, 3 * MIB, 100) == blob[3 * MIB :][:100]
        assert client.get_range(udig, 6 * MIB, 100) == client.get_range(udig, 0, 0) == b""
        assert wire.down < 4096 and not held(leaf)
        assert client.get_range(udig, 0, 6 * MIB) == blob
        with pytest.raises(blobio.NotFound):
            client.get_range(sha256(b"absent"), 0, 1)


def test_gather_by_hand(serve):
    server = serve("--rule", "deny get from 127.0.0.2", "--rule", "allow all from all")
    udigs = [server.put(blob) for blob in (b"one", bytes(MIB + 1), b"three")]
    body, session = "\n".join([sha256(b"absent"), *udigs]).encode(), Session(server)
    assert session.ask("gather", 99, body=body) == (b"-\n3\none-\n5\nthree",)
    assert session.ask("gather", 3, body=body) == (b"-\n3\none",)
    assert session.ask("gather", body=body) == session.ask("gather", 1, body=b"x") == 22
    assert session.ask("gather", "9" * 900, body=body) == 22
    assert session.ask("gather", 1, body=(body + b"\n") * 251) == 27
    assert Session(Wire(server.address, "127.0.0.2")).ask("gather", 9, body=body) == 13


@given(st.lists(st.none() | st.binary(max_size=40)), st.integers(1, 50))
def test_gathered_blobs_survive_any_cutting(blobs, step):
    data = b"".join(format_gathered(blob).partition(b"\n")[2] for blob in blobs)
    assert list(parse_gathered(data[at : at + step] for at in range(0, len(data), step))) == blobs


@given(st.lists(st.binary() | st.sampled_from([b"-\n", b"3\n", b"9999999\n"])))
def test_any_other_answer_is_parsed_or_refused(chunks):
    with contextlib.suppress(blobio.ProtocolError):
        assert sum(len(blob or b"") for blob in parse_gathered(chunks)) <= len(b"".join(chunks))
