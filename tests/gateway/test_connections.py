"""Idle connections, slow senders, and clients that leave."""

import contextlib
import http.client
import os
import resource
import ssl
import time

import psutil
import pytest
from support.harness import MIB, blob_file, dial, need, read, wait_until
from support.web import WEB, raw

NEVER = ("--net-timeout", "1h")
HEALTH = b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"


def ask_health(sock, request=HEALTH):
    sock.sendall(request)
    response = http.client.HTTPResponse(sock)
    response.begin()
    assert (response.read(), response.will_close) == (b"ok\n", False)


def sockets_of(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return sum(each.status == "ESTABLISHED" for each in process.net_connections("tcp"))
    return 0


@pytest.mark.parametrize(("flags", "count"), [((), 100), (("--prefork", 8), 2000)])
def test_idle_connections_hold_no_worker_and_stay_usable(serve, flags, count):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    need(hard > 2100, "2,100 descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    server = serve(*flags, *NEVER, listen=WEB)
    with contextlib.ExitStack() as stack:
        idle = []
        for _ in range(count):
            idle.append(stack.enter_context(dial(server.address)))
            ask_health(idle[-1])
        idle[1].sendall(HEALTH[:20])
        idle[2].sendall(b"\r\n")
        wait_until(lambda: sockets_of(psutil.Process(server.pid)) == count)
        wait_until(lambda: not any(map(sockets_of, server.children("worker"))))
        assert server.reload()
        ask_health(idle[1], HEALTH[20:])
        for sock in idle[:3] + idle[-3:]:
            ask_health(sock)
        assert server.status()["events"]["dropped"] == 0
        server.stop()
        assert read(idle[50]) == b"" and "warning" not in server.log()


def test_half_of_the_next_head_holds_no_worker(serve, model):
    server = serve(*model, *NEVER, listen=WEB)
    with dial(server.address) as sock:
        ask_health(sock, HEALTH + HEALTH[:20])
        wait_until(lambda: not any(map(sockets_of, server.children("worker"))))
        ask_health(sock, HEALTH[20:])


def test_an_idle_connection_is_closed_quietly_in_the_end(serve, model):
    server = serve(*model, "--net-timeout", "0.5", listen=WEB)
    with dial(server.address) as sock:
        ask_health(sock)
        assert read(sock) == b""
    assert "warning" not in server.log()


def test_idle_tls_connections_leave_a_worker_free(serve, certificate):
    server = serve("--prefork", 3, *NEVER, *certificate, listen=["https://127.0.0.1:0"])
    trust = ssl.create_default_context(cafile=certificate[1])
    with contextlib.ExitStack() as stack:
        for _ in range(6):
            sock = trust.wrap_socket(dial(server.address), server_hostname="127.0.0.1")
            stack.enter_context(sock).sendall(HEALTH)
            assert read(sock, 12) == b"HTTP/1.1 200"
        wait_until(lambda: sum(map(sockets_of, server.children("worker"))) < 3)


def test_a_slow_sender_sees_its_refusal(serve):
    server = serve("--max-blob-size", "1K", listen=WEB)
    with dial(server.address) as sock:
        sock.sendall(b"POST /blobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 600000\r\n\r\n")
        for _ in range(6):
            sock.sendall(bytes(100_000))
            time.sleep(0.5)  # the client's slowness is what is tested
        assert read(sock).startswith(b"HTTP/1.1 413")


def test_work_stops_when_its_client_leaves(serve, model):
    server = serve(*model, *NEVER, listen=WEB)
    udig = "sha256:" + "0" * 64
    blob_file(server.root, udig).parent.mkdir(parents=True)
    blob_file(server.root, udig).touch()
    os.truncate(blob_file(server.root, udig), 1 << 40)  # many minutes of hashing
    for count, request in enumerate(
        (
            f"GET /blobs/{udig}?verify HTTP/1.0\r\n\r\n",
            f"POST /blobs/keep HTTP/1.1\r\nHost: localhost\r\nContent-Length: 72\r\n\r\n{udig}\n",
        ),
        1,
    ):
        with dial(server.address) as sock:
            sock.sendall(request.encode())
        server.await_log("the client left before its answer", count)


def test_a_client_that_only_stops_sending_gets_the_answer_to_long_work(serve):
    server = serve(listen=WEB)
    udig = "sha256:" + "0" * 64
    blob_file(server.root, udig).parent.mkdir(parents=True)
    blob_file(server.root, udig).touch()
    os.truncate(blob_file(server.root, udig), 1024 * MIB)
    reply = raw(server, f"GET /blobs/{udig}?verify HTTP/1.0\r\n\r\n".encode())
    assert reply.startswith(b"HTTP/1.1 500") and b"damaged" in reply
