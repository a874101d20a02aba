"""The cacher, through its API, its commands, its plain packets and the gateway."""

import contextlib
import io
import json
import os
import random
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from support.cacher import begin_plain_write, dial, key_bytes, plain_query
from support.harness import MIB, cli, is_gone, need_program, read, wait_until

import blobio
import blobio.cacher


def test_values_by_any_key(start):
    server, cache = start()
    pairs = {
        b"": b"empty key",
        b"\0\xff" * 50_000: os.urandom(3 * MIB),
        "naïve": b"text",
        b"nothing": b"",
    }
    for key, value in pairs.items():
        assert cache.get(key) is cache.view(key) is cache.query(key) is None
        cache.put(key, b"old")
        cache.put(key, io.BytesIO(value))
    assert (
        cache.get_many([*pairs, b"absent"])
        == cache.view_many([*pairs, b"absent"])
        == [*pairs.values(), None]
    )
    entry = cache.query("naïve".encode())
    assert (server.root / "data/cacher/bcdb_data").read_bytes()[entry.begin : entry.end] == b"text"
    assert cache.view(b"").readonly and cache.get("naïve", max_age=3600) == b"text"
    wait_until(lambda: cache.get("naïve", max_age=0) is None)
    assert cache.stats()["keys"] == 4
    server.stop()
    assert os.listdir(server.root / "run") == []
    server.start()
    assert cache.get_many(pairs) == list(pairs.values())


def test_the_index_grows(start):
    _, cache = start()
    pairs = [(b"%d" % n, b"value %d" % n) for n in range(30_000)]
    cache.put_many([*pairs, (b"7", b"first"), (b"7", b"value 7")])
    assert cache.get_many(key for key, _ in pairs) == [value for _, value in pairs]


def test_data_is_synced_before_the_log_and_both_before_the_answer(start, tmp_path):
    server, cache = start(
        under=[
            need_program("strace"),
            "-ff",
            "-y",
            "-o",
            tmp_path / "trace",
            "-e",
            "trace=fsync,pwrite64,sendto",
        ]
    )
    cache.put(b"key", b"value")
    pid = server.helper("cacher").pid
    server.stop()
    lines = [
        line
        for line in (tmp_path / f"trace.{pid}").read_text().splitlines()
        if "bcdb_" in line or "sendto" in line
    ]
    steps = [line.partition("(")[0] + line.partition("bcdb")[2].partition(">")[0] for line in lines]
    assert steps[steps.index("pwrite64_data") :][:7] == [
        *("pwrite64_data", "fsync_data", "pwrite64_log", "fsync_log"),
        *("pwrite64_index", "pwrite64_index", "sendto"),
    ]


def test_the_plain_packets(start):
    server, cache = start()
    assert plain_query(server, b"key") is None
    with begin_plain_write(server, b"key") as sock:
        sock.sendall(b"in two ")
        sock.sendall(b"pieces")
    begin_plain_write(server, b"empty").close()
    wait_until(lambda: cache.get(b"empty") == b"")
    assert plain_query(server, b"key") == b"in two pieces" and plain_query(server, b"empty") == b""
    with dial(server, "bcdb_query.sock") as sock:
        for byte in struct.pack("<I12sI12s", 1, key_bytes(b"absent"), 2, key_bytes(b"key")):
            sock.send(bytes([byte]))
        assert list(struct.iter_unpack("<IIQQ", read(sock, 48))) == [
            (1, 0, 0, 0),
            (2, *cache.query(b"key")[:3]),
        ]


def test_a_query_that_follows_a_finished_plain_write_finds_it(start):
    server, cache = start()
    data = server.root / "data/cacher/bcdb_data"

    def by_stream(key):
        stream.sendall(bytes(4) + key_bytes(key))
        _, _, begin, end = struct.unpack("<IIQQ", read(stream, 24))
        return data.read_bytes()[begin:end]

    with dial(server, "bcdb_query.sock") as stream:
        for number, ask in enumerate([by_stream, partial(plain_query, server), cache.get] * 30):
            with begin_plain_write(server, b"key") as sock:
                sock.sendall(b"%d" % number)
            assert ask(b"key") == b"%d" % number


def test_a_writer_that_stalls_or_dies_leaves_the_old_value_and_holds_up_no_query(start):
    server, cache = start()
    cache.put(b"key", b"old")
    data = server.root / "data/cacher/bcdb_data"
    with begin_plain_write(server, b"key") as stalled:
        stalled.sendall(b"half")
        assert cache.get(b"key") == plain_query(server, b"key") == b"old"
        server.await_log("a write was dropped")
    with dial(server, "bcdb_batch.sock") as dying:
        dying.sendall(struct.pack("<II12sQ", 1, 1, key_bytes(b"key"), 100) + b"half")
    cache.put(b"next", b"!")
    assert cache.get(b"key") == b"old" and wait_until(lambda: data.read_bytes() == b"old!")


def test_nonsense_and_clients_that_never_read_harm_nobody(start):
    server, cache = start("--max-blob-size", "1M")
    cache.put(b"key", b"value")
    with pytest.raises(blobio.TooLarge):
        cache.put(b"key", bytes(8 * MIB))
    for name in ("bcdb_batch.sock", "bcdb_lookup.sock", "bcdb_entries.sock"):
        with dial(server, name) as sock:
            sock.sendall(b"\xff" * 8)
            assert len(read(sock)) < 99
    with (
        dial(server, "bcdb_query.sock") as deaf,
        dial(server, "bcdb_query.dgram", socket.SOCK_DGRAM) as odd,
    ):
        odd.send(b"short")
        deaf.settimeout(0.5)
        with pytest.raises(TimeoutError):
            deaf.sendall(bytes(64 * MIB))
        assert cache.get(b"key") == b"value"


def test_maintenance_drops_the_superseded_and_expired_and_old_views_last(start):
    server, cache = start()
    cache.put_many([(b"stale", b"s" * 1000), (b"key", b"first")])
    view, before = cache.view(b"key"), cache.query(b"key")
    assert cache.compact()["generation"] == before.generation
    wait_until(lambda: time.time() >= before.entry_time + 5)
    cache.put(b"key", b"second")
    assert cache.compact()["data_bytes"] == 1006 and cache.get(b"stale")
    cache.put(b"key", b"third")
    assert cache.compact(expire=5)["data_bytes"] == 5
    assert cache.get_many([b"stale", b"key"]) == [None, b"third"] and view == b"first"
    assert len(list(server.root.glob("data/cacher/[0-9]*"))) == 1


def test_scheduled_maintenance_and_the_size_bound(start):
    server, cache = start("--cacher-size", "1M", "--cacher-every", "0.2")
    for number in range(60):
        cache.put(b"%d" % number, bytes([number]) * 50_000)
    wait_until(
        lambda: sum(f.stat().st_size for f in server.root.glob("data/cacher/current/*")) <= MIB
    )
    kept = [value[0] for value in cache.get_many(b"%d" % n for n in range(60)) if value]
    assert len(kept) >= 13 and kept == list(range(60 - len(kept), 60))
    server.configure('cacher-expire = "1s"')
    assert server.reload()
    wait_until(lambda: cache.stats()["data_bytes"] == 0)


def test_plain_clients_keep_their_guarantee_through_maintenance(start):
    server, cache = start("--cacher-hold", 2)
    cache.put_many([(b"key", b"old"), (b"key", b"new")])
    with (
        dial(server, "bcdb_query.sock") as stream,
        ThreadPoolExecutor(1) as pool,
        blobio.cacher.connect(server.root) as other,
    ):
        asked = time.monotonic()
        assert plain_query(server, b"key") == b"new"
        old = server.helper("cacher")
        assert server.reload() and wait_until(lambda: is_gone(old))
        assert read(stream) == b""
        with dial(server, "bcdb_query.sock") as second:
            maintenance = pool.submit(other.compact)
            cache.put(b"during", b"x")
            assert cache.get(b"key") == b"new"
            assert maintenance.result()["data_bytes"] == 4
            assert time.monotonic() - asked >= 2  # a floor
            assert read(second) == b""
    assert (plain_query(server, b"key"), plain_query(server, b"during")) == (b"new", b"x")


@pytest.mark.parametrize("kills", [0, 12])
def test_reads_and_writes_go_on_through_maintenance_and_kills(start, kills):
    server, cache = start()
    acknowledged, is_done, generations = {}, threading.Event(), set()

    def value(key, version):
        return b"%b:%08d" % (key, version) * 20

    def write(client, dice, version):
        batch = {b"%d" % dice.randrange(20 * version + 20): version for _ in range(200)}
        client.put_many((key, value(key, version)) for key in batch)
        acknowledged.update(batch)

    def check(client, dice, _):
        known = dict(acknowledged)
        keys = dice.sample(list(known), min(300, len(known)))
        for key, found in zip(keys, client.get_many(keys), strict=True):
            assert found == value(key, int(found[-8:])) and int(found[-8:]) >= known[key]

    def repeat(action):
        dice = random.Random(1)
        for round_number in range(100_000):
            if is_done.is_set():
                return
            with (
                contextlib.suppress(*[blobio.Unavailable] * bool(kills)),
                blobio.cacher.connect(server.root) as client,
            ):
                action(client, dice, round_number)

    with ThreadPoolExecutor(3) as pool:
        loops = [
            pool.submit(repeat, each)
            for each in (write, check, lambda c, *_: generations.add(c.compact()["generation"]))
        ]
        try:
            dice = random.Random(2)
            for number in range(kills):
                goal = len(acknowledged) + 30
                wait_until(lambda: len(acknowledged) >= goal or loops[0].done())  # noqa: B023
                time.sleep(dice.random() / 20)  # the random moment
                if number % 3:
                    server.helper("cacher").kill()
                else:
                    server.kill()
                    server.start()
            wait_until(lambda: len(generations) >= 8 or any(loop.done() for loop in loops))
        finally:
            is_done.set()
        for loop in loops:
            loop.result()
    for key, found in zip(acknowledged, cache.get_many(acknowledged), strict=True):
        assert found == value(key, int(found[-8:])) and int(found[-8:]) >= acknowledged[key]


def test_a_full_disk_refuses_writes_and_maintenance_and_keeps_the_values(mount, start, root):
    mount("-t", "tmpfs", "-o", "size=4m", "tmpfs", root)
    _, cache = start()
    value = os.urandom(2 * MIB)
    cache.put_many([(b"key", b"old"), (b"key", value)])
    for attempt in (lambda: cache.put(b"key", bytes(3 * MIB)), cache.compact):
        with pytest.raises(blobio.NoSpace):
            attempt()
    cache.put(b"small", b"fits")
    assert cache.get_many([b"key", b"small"]) == [value, b"fits"]


def test_the_commands(start, serve, tmp_path):
    server, _ = start()
    root = ("--root", server.root)
    (tmp_path / "file").write_bytes(b"from a file")
    cli("cacher", "put", b"\xff key", *root, input=b"from stdin")
    assert cli("cacher", "get", b"\xff key", *root).stdout == b"from stdin"
    cli(*root, "cacher", "put", b"\xff key", tmp_path / "file")
    assert cli("cacher", "get", b"\xff key", "--max-age", "1h", *root).stdout == b"from a file"
    assert cli("cacher", "query", b"\xff key", *root).stdout.split()[1:3] == [b"10", b"21"]
    cli("cacher", "put", "absent", *root, input=b"soon deleted")
    cli("cacher", "delete", "absent", *root)
    for command in ("get", "query", "delete"):
        assert cli("cacher", command, "absent", *root, status=1).stdout == b""
    assert b"data_bytes  11\n" in cli("cacher", "compact", *root).stdout
    cli("cacher", "compact", "--expire", "0", *root)
    assert json.loads(cli("cacher", "stats", "--json", *root).stdout)["keys"] == 0
    plain = serve(root=tmp_path / "plain")
    assert b"biod --cacher" in cli("cacher", "stats", "--root", plain.root, status=3).stderr
