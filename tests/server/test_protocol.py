"""The seven verbs in the old dialects, over real sockets."""

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import (
    MIB,
    NO,
    OK,
    assert_one_chain,
    blob_file,
    damage,
    need,
    need_program,
    need_shared,
    parse_records,
    read,
    run,
    sha,
    summary,
    title_of,
    wait_until,
)

HELLO = b"hello, world\n"
HELLO_UDIGS = [
    "sha:cd50d19784897085a8d0e3e413f8612b097c03f1",
    "sha256:853ff93762a06ddbf722c4ebe9ddd66d8f63ddaea97f521c3ecc20da7c976020",
    "btc20:d9e4fdadfa30df702affc7aa8b728531e53f7282",
    "bc160:94b5ff08a2f3c2ed0aff25d66cba5ee11c14432e",
]
EMPTY_UDIGS = [
    "sha:da39a3ee5e6b4b0d3255bfef95601890afd80709",
    "sha256:e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    "bc160:b472a266d0bd89c13706a4132ccfb16f7c3b9fcb",
    "btc20:fd7b15dc5dc2039556693555c2b81b36c8deec15",
    "blake3:af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262",
]


def test_the_conformance_tool_passes(any_server):
    tool = need_shared("tools/conform.py")
    stages = ["--two-stage"] * any_server.two_stage
    done = run(
        sys.executable, tool, any_server.port, *stages, "--brr", any_server.root / "spool/biod.brr"
    )
    assert done.stdout == b"17 passed, 0 failed\n"


def test_each_verb_and_its_record(any_server):
    server, go = any_server, "ok," * any_server.two_stage
    blob, udig = HELLO, sha(HELLO)
    assert server.ask(f"get {udig}") == NO
    assert server.get(server.put(blob)) == blob
    assert server.take(blob, NO) == b""
    assert server.has(udig)
    assert server.take(blob) == OK
    assert server.ask(f"take {udig}") == NO
    with server.begin_upload("give", udig) as sock:
        sock.sendall(blob)
        assert read(sock, 3) == OK
        sock.sendall(OK)
        assert read(sock) == b""
    assert server.ask(f"roll {udig}") == NO
    assert summary(server.records()) == [
        ("get", udig, "no", 0),
        ("put", udig, go + "ok", 13),
        ("get", udig, "ok", 13),
        ("take", udig, "ok,no", 13),
        ("eat", udig, "ok", 0),
        ("take", udig, "ok,ok,ok", 13),
        ("take", udig, "no", 0),
        ("give", udig, go + "ok,ok", 13),
        ("roll", udig, "no", 0),
    ]
    assert server.records()[0].netflow.endswith(f";127.0.0.1:{server.port}")


@pytest.mark.parametrize("size", [1, 8192, 8193, MIB, MIB + 1, 9 * MIB + 7])
def test_sizes_around_each_threshold(any_server, size):
    blob = os.urandom(size)
    assert any_server.get(any_server.put(blob)) == blob
    assert any_server.take(blob) == OK
    assert [record.size for record in any_server.records()] == [size] * 3
    assert any_server.scratch() == []


def test_nc_holds_the_conversations_of_the_spec(server):
    def nc(text):
        return run(need_program("nc"), "-N", "127.0.0.1", server.port, input=text).stdout

    udig = HELLO_UDIGS[0].encode()
    assert nc(b"put " + udig + b"\n" + HELLO) == OK
    assert nc(b"get " + udig + b"\n") == OK + HELLO
    assert nc(b"take " + udig + b"\nok\n") == OK + HELLO + OK
    assert nc(b"get " + udig + b"\n") == NO


def test_every_algorithm(server):
    from blake3 import blake3

    for udig in [*HELLO_UDIGS, "blake3:" + blake3(HELLO).hexdigest()]:
        assert server.get(server.put(HELLO, udig)) == HELLO
        assert blob_file(server.root, udig).stat().st_mode & 0o222 == 0
    for udig in EMPTY_UDIGS:
        assert server.get(udig) == b""
        assert server.ask(f"take {udig}") == NO
        assert server.has(server.put(b"", udig))


def test_malformed_requests_get_no_and_no_record(any_server):
    digest = "a" * 40
    for line in [
        "",
        "get",
        f"GET sha:{digest}",
        f"get sha:{digest.upper()}",
        f"get  sha:{digest}",
        f"get sha:{digest} ",
        f"get md5:{digest}",
        f"get sha256:{digest}",
        "wrap x",
        "get sha:" + "../" * 13 + "a",
        "x" * 100_000,
        "get sha:" + "\xe9" * 40,
    ]:
        assert any_server.ask(line) == NO, line
    assert any_server.records() == []


def test_the_first_c_clients_wrap_has_a_trailing_space(server):
    assert server.ask("wrap ").startswith(OK + b"sha:")


def test_several_listeners_at_once(serve, model, tmp_path):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        need(False, "IPv6 on loopback")
    deep = tmp_path / ("d" * 100)
    deep.mkdir()
    places = ["127.0.0.1:0", "[::1]:0", "bio4:[::1]:0", f"unix:{deep}/s"]
    server = serve(*model, listen=places)
    for wire in server.wires[:3]:
        assert server.get(wire.put(wire.address.encode())) == wire.address.encode()
    server.cli("put", "-", "--service", places[3], input=HELLO)
    flows = [record.netflow for record in server.records() if record.verb == "put"]
    assert [flow.split("~")[0] for flow in flows] == ["tcp4", "tcp6", "tcp6", "unix"]
    assert f"uid={os.getuid()};" in flows[3]


def test_processes_have_titles_and_only_a_pool_reuses_them(serve, model):
    server = serve(*model)
    expected = ["biod: arborist", "biod: brr-logger"] + ["biod: worker"] * (3 if model else 0)
    wait_until(lambda: sorted(map(title_of, server.children())) == expected)
    pool = {child.pid for child in server.children("worker")}
    for _ in range(20):
        server.put(HELLO)
    wait_until(lambda: {child.pid for child in server.children("worker")} == pool)


def test_requests_that_time_out_are_recorded(serve, model):
    server = serve(*model, "--net-timeout", "0.5")
    big = os.urandom(32 * MIB)
    server.put(big)
    server.put(HELLO)
    with (
        server.begin_upload("put", sha(b"never sent")) as put,
        server.begin_take(HELLO),
        server.begin(f"get {sha(big)}"),
        server.begin() as silent,
    ):
        put.sendall(b"nev")
        assert read(put) == NO
        assert read(silent) == b""
        records = {record.verb: record for record in server.await_records(5)[2:]}
    assert (records["put"].chat, records["put"].size) == ("no", 3)
    assert (records["take"].chat, records["take"].size) == ("ok,no", 13)
    assert records["get"].chat == "no" and records["get"].size < len(big)
    assert server.has(sha(HELLO)) and len(server.records()) == 6


@pytest.mark.parametrize("size", [100, 2 * MIB])
def test_a_put_leaves_an_intact_blob_and_heals_a_damaged_one(server, size):
    blob = os.urandom(size)
    file = blob_file(server.root, server.put(blob))
    before = file.stat()
    server.put(blob)
    assert (file.stat().st_ino, file.stat().st_ctime_ns) == (before.st_ino, before.st_ctime_ns)
    damage(file)
    server.put(blob)
    assert file.read_bytes() == blob
    (kept,) = (server.root / "data/quarantine").iterdir()
    assert kept.stat().st_ino == before.st_ino


@pytest.mark.parametrize("verb", ["get", "take", "eat"])
@pytest.mark.parametrize("size", [1, MIB, MIB + 1, 6 * MIB])
def test_corrupt_bytes_never_arrive_whole(server, verb, size):
    blob = os.urandom(size)
    udig = server.put(blob)
    damage(blob_file(server.root, udig), size - 1)
    reply = server.ask(f"{verb} {udig}")
    if size <= MIB or verb == "eat":
        assert reply == NO
    else:
        assert reply[:3] == OK and len(reply) - 3 < size and blob.startswith(reply[3:])
    assert not blob_file(server.root, udig).exists()
    assert [file.stat().st_size for file in (server.root / "data/quarantine").iterdir()] == [size]
    assert f"corrupt blob {udig}" in server.log()
    assert server.records()[-1].chat.endswith("no")


def test_trust_fs_skips_verification_only_for_large_gets(serve):
    server = serve("--trust-fs")
    blob = os.urandom(3 * MIB)
    udig = server.put(blob)
    assert server.get(udig) == blob
    damage(blob_file(server.root, udig))
    assert server.get(udig)[1:] == blob[1:]
    assert not server.has(udig)


def test_a_put_during_a_take_survives_it(any_server):
    any_server.put(HELLO)
    with any_server.begin_take(HELLO) as take:
        any_server.put(HELLO)
        take.sendall(OK)
        assert read(take) == NO
    assert any_server.get(sha(HELLO)) == HELLO
    assert any_server.take(HELLO) == OK
    assert any_server.scratch() == []


def test_of_two_takes_the_later_cannot_remove_a_new_put(server):
    server.put(HELLO)
    with server.begin_take(HELLO) as slow, server.begin_take(HELLO) as also_slow:
        assert server.take(HELLO) == OK
        also_slow.sendall(OK)
        assert read(also_slow) == OK
        server.put(HELLO)
        slow.sendall(OK)
        assert read(slow) == NO
    assert server.has(sha(HELLO))


def test_a_dropped_put_leaves_an_identical_one_alone(any_server):
    blob = os.urandom(3 * MIB)
    with any_server.begin_upload("put", sha(blob)) as stalled:
        stalled.sendall(blob[:-1])
        wait_until(any_server.scratch)
        any_server.put(blob)
    any_server.await_records(2)
    wait_until(lambda: not any_server.scratch())
    assert any_server.get(sha(blob)) == blob


def test_blobs_share_folders(server):
    with server.connect() as blobs:
        blobs.put_many(b"%d" % number for number in range(2000))
    assert sum(path.is_dir() for path in (server.root / "data").rglob("*")) <= 258


def test_a_finished_request_is_in_the_next_wrap(serve, model):
    server = serve(*model)
    for number in range(25):
        udig = server.put(b"%d" % number)
        with server.begin(f"get {udig}") as sock:
            read(sock, 3 + len(b"%d" % number))  # done, as far as the client can tell
            newest = server.wrap()[1][0]
        assert [r.verb for r in parse_records(server.get(newest)) if r.udig == udig] == [
            "put",
            "get",
        ]


def test_racing_wraps_make_one_chain_and_lose_no_record(serve, model):
    server = serve(*model)
    udig = server.put(HELLO)
    with ThreadPoolExecutor(8) as pool:
        results = list(
            pool.map(lambda n: server.has(udig) if n % 10 else server.wrap(), range(300))
        )
    assert len({result[0] for result in results[::10]}) == 30
    logs = server.wrap()[1]
    assert len(logs) == 31
    assert_one_chain(server.get, logs)
    assert sum(r.verb == "eat" for log in logs for r in parse_records(server.get(log))) == 270


def test_roll_forgets_only_its_own_logs_and_keeps_their_blobs(server):
    server.put(HELLO)
    first, (log,) = server.wrap()
    second = server.wrap()[1][0]
    assert server.ask(f"take {log}") == NO
    text = server.get(log)
    damage(blob_file(server.root, log))
    assert server.ask(f"roll {first}") == OK
    assert server.wrap()[1][1:] == [second]
    assert server.take(text) == OK


@pytest.mark.parametrize(
    "tail",
    [b"junk\n", b"\n", b"sha:abc\n", b"x" * 2 * MIB, HELLO_UDIGS[0].encode()],
    ids=["junk", "blank", "short", "huge", "unended"],
)
def test_roll_refuses_a_set_with_anything_else_in_it(server, tail):
    server.put(HELLO)
    (log,) = server.wrap()[1]
    assert server.ask(f"roll {server.put(log.encode() + chr(10).encode() + tail)}") == NO
    assert server.ask(f"roll {EMPTY_UDIGS[0]}") == NO
    assert log in server.wrap()[1]
