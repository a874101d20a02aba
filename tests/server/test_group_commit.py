"""Puts that queue for a pool with --pack share an append and a sync."""

import contextlib
import os
import signal

import psutil
import pytest
from support.harness import MIB, NO, OK, need_program, read, sha, summary, wait_until

PACKED_POOL = "--pack", "--prefork", 1


@contextlib.contextmanager
def queued(server, requests):
    """Yield a socket for each request. All were sent before the one worker saw the first."""
    worker = server.helper("worker")
    stopped = [worker.parent(), worker]
    with contextlib.ExitStack() as stack:
        try:
            for process in stopped:
                process.suspend()
                wait_until(lambda: process.status() != psutil.STATUS_RUNNING)  # noqa: B023
            socks = [stack.enter_context(server.begin()) for _ in requests]
            for sock, request in zip(socks, requests, strict=True):
                sock.sendall(request)
        finally:
            worker.resume()
        try:  # the master stays stopped, or it might come to a slow worker's aid
            yield socks
        finally:
            stopped[0].resume()


def put(blob):
    return f"put {sha(blob)}\n".encode() + blob


def test_queued_puts_are_answered_after_one_shared_sync(serve, tmp_path):
    calls = "trace=pwrite64,fdatasync,sendto"
    tracer = need_program("strace"), "-f", "-y", "-qq", "-o", tmp_path / "trace", "-e", calls
    server = serve(*PACKED_POOL, under=tracer)
    server.put(b"first")
    worker, blobs = str(server.helper("worker").pid), [b"%d" % n for n in range(40)]
    with queued(server, list(map(put, blobs))) as socks:
        assert [read(sock) for sock in socks] == [OK] * 40

    def steps():
        lines = (tmp_path / "trace").read_text().splitlines()
        ours = [line.split(None, 1)[1] for line in lines if line.split()[0] == worker]
        found = [line.partition("(")[0] for line in ours if ".pack>" in line or '"ok\\n"' in line]
        return found[found.index("sendto") + 1 :] if found.count("sendto") == 41 else None

    store = ["pwrite64", "fdatasync"]
    assert wait_until(steps) == store + ["sendto"] * 32 + store + ["sendto"] * 8
    assert [server.get(sha(blob)) for blob in blobs] == blobs


def test_each_in_a_group_gets_its_own_answer_and_record(serve):
    server = serve(*PACKED_POOL)
    old = server.put(b"old")
    requests = [put(b"a"), f"get {old}\n".encode(), put(b"a"), put(b""), put(b"old"), put(b"b")]
    with queued(server, requests) as socks:
        assert [read(sock) for sock in socks] == [OK, OK + b"old", OK, OK, OK, OK]
    assert summary(server.records())[1:] == [
        ("get", old, "ok", 3),
        *(("put", sha(blob), "ok", len(blob)) for blob in (b"a", b"a", b"", b"old", b"b")),
    ]


@pytest.mark.parametrize(
    "slow",
    [put(b"whole")[:-1], b"get LARGE\n", b"take LARGE\n", b"framed 1\n"],
    ids=["upload", "download", "take", "session"],
)
def test_a_held_put_does_not_wait_for_a_slow_client(serve, slow):
    server = serve(*PACKED_POOL, "--net-timeout", 600)
    server.put(b"first")
    large = server.put(os.urandom(20 * MIB))
    with queued(server, [put(b"x"), slow.replace(b"LARGE", large.encode())]) as socks:
        assert read(socks[0]) == OK


def test_a_group_that_cannot_be_stored_is_refused_whole(serve, root, mount):
    mount("-t", "tmpfs", "-o", "size=8m", "tmpfs", root)
    server = serve(*PACKED_POOL)
    server.put(b"first")
    with contextlib.suppress(OSError):
        (root / "filler").write_bytes(bytes(8 * MIB))
    blobs = [os.urandom(30_000) for _ in range(20)]
    with queued(server, list(map(put, blobs))) as socks:
        assert [read(sock) for sock in socks] == [NO] * 20
    (root / "filler").unlink()
    assert not any(server.has(sha(blob)) for blob in blobs)
    assert server.offer(blobs[0]) == OK


def test_a_worker_that_is_told_to_leave_answers_what_it_holds(serve):
    server = serve(*PACKED_POOL)
    server.put(b"first")
    worker, blobs = server.helper("worker"), [b"%d" % n for n in range(20)]
    with queued(server, list(map(put, blobs))) as socks:
        worker.send_signal(signal.SIGTERM)
        worker.parent().resume()
        assert [read(sock) for sock in socks] == [OK] * 20
    assert all(server.has(sha(blob)) for blob in blobs)
