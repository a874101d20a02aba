"""Limits and access rules."""

import contextlib
import io
import os
import select
import signal
import socket
import time

import pytest
from support.harness import (
    MIB,
    NO,
    OK,
    Wire,
    is_gone,
    need,
    need_program,
    read,
    run,
    sha,
    summary,
    wait_until,
)

import blobio

NEVER = ("--net-timeout", "1h")  # so that only the mechanism under test can free a worker


def test_max_blob_size(serve, model):
    server = serve(*model, "--max-blob-size", "2M")
    server.put(bytes(2 * MIB))
    assert server.offer(bytes(2 * MIB + 1)) == NO
    assert server.offer(bytes(64 * MIB)) == NO
    with server.connect() as blobs:
        for source in (bytes(3 * MIB), bytes(40 * MIB), io.BytesIO(bytes(40 * MIB))):
            with pytest.raises(blobio.TooLarge, match="File too large"):
                blobs.put(source)
        assert blobs.put_many([b"still works"])
    assert [record.chat for record in server.await_records(7)].count("no") == 5
    wait_until(lambda: not server.scratch())


def test_min_free(serve):
    server = serve("--min-free", "1000000T")
    assert server.offer(b"x") == NO
    assert b"No space left" in server.cli("put", "-", input=b"x", status=1).stderr
    assert server.wrap()


@pytest.mark.parametrize("opening", [b"", b"get sha:", b"framed 1\n"])
@pytest.mark.parametrize("family", ["tcp", "unix"])
def test_500_idle_connections_do_not_hold_up_a_get(serve, model, tmp_path, opening, family):
    server = serve(
        *model, *NEVER, "--max-workers", 64, listen=["127.0.0.1:0", f"unix:{tmp_path}/s"]
    )
    udig = server.put(b"x")
    wire = server.wires[family == "unix"]
    with contextlib.ExitStack() as stack:
        for _ in range(500):
            stack.enter_context(wire.begin()).sendall(opening)
        assert wire.get(udig) == b"x"
        assert server.status()["workers"] <= 64


def test_a_client_that_leaves_in_mid_line_is_refused_without_a_fork(serve):
    server = serve()
    with server.begin() as sock:
        sock.sendall(b"get sha:")
        sock.shutdown(socket.SHUT_WR)
        assert read(sock) == NO
    (line,) = [line for line in server.log().splitlines() if "the request line has no end" in line]
    assert f" master[{server.pid}] " in line
    assert server.status()["events"]["malformed"] == 1 and server.records() == []


def test_stalled_transfers_do_not_hold_up_a_get(serve, model):
    server = serve(*model, *NEVER)
    big = server.put(bytes(24 * MIB))
    with contextlib.ExitStack() as stack:
        for number in range(8):
            stack.enter_context(server.begin(f"get {big}"))
            stack.enter_context(server.begin_upload("put", sha(b"%d" % number)))
        assert server.get(server.put(b"x")) == b"x"


def test_past_max_workers_a_client_waits_its_turn(serve, model):
    server = serve(*model, *NEVER, "--max-workers", 3)
    server.put(b"x")
    takes = [server.begin_take(b"x") for _ in range(3)]
    with server.begin(f"eat {sha(b'x')}") as waiting:
        assert select.select([waiting], [], [], 0.5)[0] == []
        assert server.status()["workers"] == 3
        takes.pop().close()
        assert read(waiting) == OK
    for take in takes:
        take.close()


def drip(sock, data):
    """Send a byte at a time, each well within the time-out. Return how many went."""
    for count, byte in enumerate(data):
        if select.select([sock], [], [], 0.05)[0]:
            return count
        sock.send(bytes([byte]))
    return len(data)


def test_a_dripping_client_is_dropped(serve, model):
    server = serve(*model, "--net-timeout", 1, "--request-timeout", "0.5")
    with server.begin() as sock:
        assert drip(sock, b"g" * 150) < 150
    server.await_log("before the end of the request line")
    with server.begin_upload("put", sha(bytes(400))) as sock:
        assert drip(sock, bytes(400)) < 400
    server.await_log("slower than --min-rate")


def test_a_slow_client_above_the_least_rate_is_served(serve):
    server = serve("--net-timeout", 1, "--min-rate", 2)
    with server.begin_upload("put", sha(bytes(40))) as sock:
        assert drip(sock, bytes(40)) == 40
        assert read(sock) == OK


def test_a_hung_worker_is_killed_and_a_waiting_one_is_not(serve, model):
    server = serve(*model, *NEVER, "--worker-timeout", 2)
    blob = os.urandom(2 * MIB)
    with server.begin_upload("put", sha(blob)) as waiting:
        waiting.sendall(blob[:1])
        server.put(b"x")
        with server.begin_take(b"x"):
            (hung,) = (
                child
                for child in server.children("worker")
                if not is_gone(child) and any("take-" in file.path for file in child.open_files())
            )
            hung.send_signal(signal.SIGSTOP)
            wait_until(lambda: is_gone(hung))
        waiting.sendall(blob[1:])
        assert read(waiting) == OK
    wait_until(lambda: not server.scratch())


def test_the_bandwidth_cap_holds_both_ways(serve):
    server = serve("--max-rate", "2M", "--trust-fs")
    blob = os.urandom(2 * MIB)
    for transfer in (lambda: server.put(blob), lambda: server.get(sha(blob))):
        start = time.monotonic()
        transfer()
        assert time.monotonic() - start > 0.7  # a floor: no machine is too slow for it


def test_rules_by_subnet(serve, model):
    server = serve(
        *model,
        "--rule",
        "deny take from all",
        "--rule",
        "allow all from 127.0.0.1",
        "--rule",
        "allow get from 127.0.1.0/24",
        listen=["127.0.0.1:0", "bio4:127.0.0.1:0"],
    )
    udig = server.put(b"x")
    reader, stranger = Wire(server.address, "127.0.1.9"), Wire(server.addresses[1], "127.0.2.9")
    assert reader.get(udig) == b"x"
    assert reader.offer(b"y") == reader.ask("wrap") == server.ask(f"take {udig}") == NO
    assert stranger.ask(f"get {udig}") == stranger.ask(f"put {udig}") == NO
    assert [(verb, chat) for verb, _, chat, _ in summary(server.records())[2:]] == [
        (verb, "no") for verb in ("put", "wrap", "take", "get", "put")
    ]
    with reader.begin(f"framed 1\nlist 0 9\nhas 0\nkeep 0 {udig}\nput 1 sha\nz") as sock:
        replies = sock.makefile("rb")
        assert [replies.readline()[:5] for _ in range(5)][1:] == [b"no 13"] * 4


def test_rules_by_unix_peer(serve, tmp_path):
    rules = [
        f"deny eat from user:{os.getuid()}",
        f"allow put,eat from group:{os.getgid()}",
        f"allow take from user:{os.getuid() + 1}",
        "allow get from unix",
    ]
    server = serve(
        *(f"--rule={rule}" for rule in rules),
        "--socket-mode",
        "660",
        listen=[f"unix:{tmp_path}/s", "127.0.0.1:0"],
    )
    assert (tmp_path / "s").stat().st_mode & 0o777 == 0o660
    udig = server.put(b"x")
    assert server.get(udig) == b"x"
    assert (
        server.ask(f"eat {udig}")
        == server.ask(f"take {udig}")
        == server.wires[1].ask(f"get {udig}")
        == NO
    )
    assert b"Permission denied" in server.cli("eat", udig, status=1).stderr


def test_listening_beyond_loopback_without_rules_draws_a_warning(serve, tmp_path):
    unshare = [need_program("unshare"), "--net", "--map-root-user"]
    need(run(*unshare, "true", status=None).returncode == 0, "a network namespace")
    for flags, is_warned in (((), True), (("--rule", "allow get from all"), False)):
        server = serve(*flags, listen=["0.0.0.0:0"], under=unshare, root=tmp_path / str(is_warned))
        assert ("beyond loopback" in server.log()) == is_warned
    assert "beyond loopback" not in serve().log()
