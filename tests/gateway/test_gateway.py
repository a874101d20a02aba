"""The HTTP gateway, with http.client, curl and raw bytes."""

import contextlib
import http.client
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import (
    BIOD,
    MIB,
    blob_file,
    cli,
    damage,
    dial,
    need_program,
    peak_memory,
    read,
    run,
    sha,
    sha256,
    summary,
    wait_until,
)
from support.web import WEB, Web, alone, basic, beside, metrics_of, raw

from biod.gateway.conditions import parse_range
from biod.gateway.faces.lfs import parse_batch
from biod.gateway.heads import Dechunker, Head, HttpError
from blobio.errors import BlobioError

TOKENS = ("--read-token", "r-secret", "--write-token", "w-secret")
HELLO = b"hello, world\n"
PATH = f"/blobs/{sha256(HELLO)}"


def test_a_blobs_life_on_one_connection_with_its_records(web):
    udig = sha256(HELLO)
    assert web("GET", PATH) == 404
    first = web.connection.sock
    assert web("PUT", PATH, b"other") == 400
    assert (web("PUT", PATH, HELLO), web("PUT", PATH, HELLO)) == (201, 200)
    assert (web("POST", "/blobs", HELLO), web.body, web.header("Location")) == (
        200,
        f"{udig}\n".encode(),
        PATH,
    )
    assert (web("GET", PATH.replace(":", "%3A")), web.body) == (200, HELLO)
    assert web.header("Content-Type") == "application/octet-stream"
    assert web.header("X-Content-Type-Options") == "nosniff"
    assert web.header("ETag") == f'"{udig}"' and "immutable" in web.header("Cache-Control")
    assert (web("HEAD", PATH), web.header("Content-Length"), web.body) == (200, "13", b"")
    assert web("GET", PATH + "?verify") == 204
    assert web.server.wires[1].get(udig) == HELLO
    assert (web("DELETE", PATH), web("DELETE", PATH), web("HEAD", PATH)) == (204, 404, 404)
    assert web.connection.sock is first
    assert [(verb, chat, size) for verb, _, chat, size in summary(web.server.records())] == [
        ("get", "no", 0),
        ("put", "no", 5),
        *[("put", "ok", 13)] * 3,
        ("get", "ok", 13),
        ("get", "ok", 0),
        ("eat", "ok", 0),
        ("get", "ok", 13),
        ("take", "ok,ok,ok", 0),
        ("take", "no", 0),
        ("get", "no", 0),
    ]


def test_statuses_that_have_no_record(web):
    assert (
        web("GET", "/blobs/sha:abc")
        == web("POST", "/blobs?algorithm=md5")
        == web("GET", "/blobs?limit=x")
        == 400
    )
    assert web("GET", "/blobs/%0d%0aSet-Cookie:x") == 400 and web.body.count(b"\n") == 1
    assert web("GET", "/elsewhere") == 404
    assert (web("PATCH", PATH), web.header("Allow")) == (405, "GET, HEAD, PUT, DELETE")
    assert web("GET", PATH, Expect="miracles") == 417
    assert (web("GET", "/health"), web.body) == (200, b"ok\n")
    assert web.server.records() == []


@pytest.mark.parametrize("size", [1000, 3 * MIB])
@pytest.mark.parametrize("flags", [(), ("--trust-fs",)])
def test_ranges_and_conditions(serve, size, flags):
    web, blob = Web(serve(*flags, listen=WEB)), os.urandom(size)
    path, tag = f"/blobs/{sha(blob)}", f'"{sha(blob)}"'
    assert web("POST", "/blobs?algorithm=sha", iter([blob[:7], blob[7:]])) == 201
    for span, start, end in [
        ("0-0", 0, 1),
        ("5-", 5, size),
        ("-9", size - 9, size),
        (f"0-{size * 2}", 0, size),
    ]:
        assert (web("GET", path, Range=f"bytes={span}", If_Range=tag), web.body) == (
            206,
            blob[start:end],
        )
        assert web.header("Content-Range") == f"bytes {start}-{end - 1}/{size}"
    assert (web("GET", path, Range=f"bytes={size}-"), web.header("Content-Range")) == (
        416,
        f"bytes */{size}",
    )
    assert (web("GET", path, Range="bytes=0-1,4-5"), web.body) == (200, blob)
    assert web("GET", path, Range="bytes=0-1", If_Range='"other"') == 200
    assert (web("GET", path, If_None_Match=f'"x", W/{tag}'), web.body, web.header("ETag")) == (
        304,
        b"",
        tag,
    )
    assert web("GET", path, If_Match='"x"') == web("DELETE", path, If_Match='"x"') == 412
    assert web("PUT", path, b"", If_None_Match="*") == 412
    assert web("GET", f"/blobs/{sha(b'absent')}", If_None_Match="*") == 404


def test_expect_continue_is_answered_only_if_the_body_is_wanted(web):
    head = (
        "PUT {} HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n"
    )
    with dial(web.server.address) as sock:
        sock.sendall(head.format(PATH, 13).encode())
        assert read(sock, 25) == b"HTTP/1.1 100 Continue\r\n\r\n"
        sock.sendall(HELLO)
        assert read(sock, 12) == b"HTTP/1.1 201"
    assert raw(web.server, head.format(PATH, 9 * MIB).encode()).startswith(b"HTTP/1.1 413")
    assert web("POST", "/blobs", iter([bytes(MIB)] * 9)) == 413


def test_pipelining_http_1_0_and_an_offered_upgrade(web):
    upgrade = "Connection: Upgrade\r\nUpgrade: h2c"
    put = f"PUT {PATH} HTTP/1.1\r\nHost: localhost\r\n{upgrade}\r\nContent-Length: 13\r\n\r\n"
    reply = raw(
        web.server,
        put.encode()
        + HELLO
        + f"\r\nGET {PATH} HTTP/1.0\r\n\r\nGET /health HTTP/1.0\r\n\r\n".encode(),
    )
    assert (
        reply.startswith(b"HTTP/1.1 201")
        and reply.endswith(b"\r\n\r\n" + HELLO)
        and reply.count(b"HTTP/1.1 ") == 2
    )


@pytest.mark.parametrize(
    ("headers", "body", "status"),
    [
        ("Content-Length: 1\r\nTransfer-Encoding: chunked", "0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked\r\nContent-Length: 1", "0\r\n\r\n", 400),
        ("Content-Length: 1\r\nContent-Length: 2", "xx", 400),
        ("Content-Length: +1", "x", 400),
        ("Content-Length : 1", "x", 400),
        ("Transfer-Encoding: gzip, chunked", "0\r\n\r\n", 501),
        ("Transfer-Encoding: chunked, gzip", "0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked", "z\r\n", 400),
        ("Transfer-Encoding: chunked", "1\r\nxy\r\n0\r\n\r\n", 400),
        ("Transfer-Encoding: chunked", "0\r\nX: " + "y" * MIB, 400),
        ("X: a\nContent-Length: 1", "x", 400),
        ("X: a\r\n folded", "", 400),
        ("Host: second", "", 400),
        ("X: " + "y" * 20_000, "", 431),
        ("Content-Length: 999", "short", 400),
    ],
    ids=lambda value: str(value)[:30],
)
def test_ambiguous_or_oversized_requests_are_refused_and_end_the_connection(
    serve, headers, body, status
):
    server = serve(listen=WEB)
    smuggled = "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"
    reply = raw(
        server,
        f"POST /blobs HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n\r\n{body}{smuggled}".encode(),
    )
    assert reply.startswith(b"HTTP/1.1 %d" % status) and reply.count(b"HTTP/1.1 ") == 1
    assert not list(server.root.glob("data/sha256/*/*"))


def test_corrupt_blobs_never_arrive_whole(web):
    for size in (9, 3 * MIB):
        udig = web.server.wires[1].put(os.urandom(size))
        damage(blob_file(web.server.root, udig))
        if size < MIB:
            assert web("GET", f"/blobs/{udig}") == 500
        else:
            with pytest.raises(http.client.IncompleteRead):
                web("GET", f"/blobs/{udig}")
    assert metrics_of(Web(web.server))["biod_corrupt_blobs_total",] == 2


def test_the_listing_has_pages(web):
    stored = sorted(web.server.wires[1].put(b"%d" % n) for n in range(6))
    path, seen = "/blobs?limit=3", []
    while path:
        assert web("GET", path) == 200
        seen += json.loads(web.body)["blobs"]
        path = web.header("Link") and web.header("Link").partition(">")[0][1:]
    assert seen == [{"udig": udig, "size": 1} for udig in stored]


def test_a_full_disk_and_the_rules(serve):
    web = Web(
        serve("--min-free", "1000000T", "--rule", "deny take,list,metrics from all", listen=WEB)
    )
    assert web("PUT", PATH, HELLO) == 507 and web("GET", "/health") == 503
    assert web("DELETE", PATH) == web("GET", "/blobs") == web("GET", "/metrics") == 403


def test_tokens(serve):
    web = Web(serve(*TOKENS, listen=WEB))

    assert web("PUT", PATH, HELLO) == 401 and "Basic" in web.header("WWW-Authenticate")
    assert web("PUT", PATH, HELLO, Authorization="Bearer r-secret") == 403
    assert web("PUT", PATH, HELLO, Authorization=basic("w-secret")) == 201
    for wrong in ("Bearer r-secre", "Bearer ", "Basic !", basic(""), "r-secret"):
        for path in (PATH, "/blobs", "/metrics"):
            assert web("GET", path, Authorization=wrong) == 401
    for right in ("bearer r-secret", basic("r-secret"), "Bearer w-secret"):
        assert web("GET", PATH, Authorization=right) == 200 and "private" in web.header(
            "Cache-Control"
        )
    assert web("GET", "/health") == 200
    assert b"set BLOBIO_TOKEN" in web.server.cli("get", sha256(HELLO), status=1).stderr
    done = web.server.cli("get", sha256(HELLO), "--trace", env={"BLOBIO_TOKEN": "r-secret"})
    assert done.stdout == HELLO and web.server.records()[0].chat == "no"
    seen = web.server.log() + str(web.server.records()) + done.stderr.decode()
    assert "secre" not in seen + cli("status", "--root", web.server.root).stdout.decode()


def test_a_web_page_cannot_write_or_list(web):
    own = f"127.0.0.1:{web.server.port}"
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Origin": "http://rebound.example", "Host": "rebound.example"},
    ):
        assert web("POST", "/blobs", HELLO, **headers) == web("DELETE", PATH, **headers) == 403
    assert web("GET", "/blobs", Host="rebound.example") == 403
    assert web("POST", "/blobs", HELLO, Host="proxy.example") == 401
    assert web("GET", PATH) == 404
    assert web("POST", "/blobs", HELLO, Origin=f"http://{own}") == 201


@pytest.mark.parametrize(("flags", "status"), [((), b"401"), (("--anonymous-write",), b"201")])
def test_beyond_loopback_writing_needs_a_token(serve, flags, status):
    server = serve(*flags, listen=["http://0.0.0.0:0"], under=alone())
    curl = [need_program("curl"), "-so", "/dev/null", "-w", "%{http_code}", "-d", "x"]
    assert beside(server, *curl, f"127.0.0.1:{server.port}/blobs").stdout == status


def test_tls(serve, model, certificate, tmp_path):
    server = serve(*model, *certificate, listen=["https://127.0.0.1:0"])
    blob = os.urandom(70 * MIB)
    (tmp_path / "file").write_bytes(blob)
    curl = [need_program("curl"), "-sSf", "--cacert", certificate[1]]
    url = f"{server.address}/blobs/{sha256(blob)}"
    run(*curl, "-T", tmp_path / "file", url)
    assert run(*curl, "-r", "0-9", url, url).stdout == blob[:10] * 2
    assert server.cli("get", sha256(blob), env={"SSL_CERT_FILE": certificate[1]}).stdout == blob
    assert b"SSL_CERT_FILE" in server.cli("get", sha256(blob), status=3).stderr
    for request in (b"GET /health HTTP/1.0\r\n\r\n", b"framed 1\n"):
        assert raw(server, request).startswith(b"HTTP/1.1 400 This port speaks HTTPS; use an https")
    if model:
        assert max(peak_memory(worker.pid) for worker in server.children("worker")) < 64 * MIB


def test_a_mix_up_of_ports_is_named_at_once(serve, model):
    server = serve(*model, "--net-timeout", "1h", listen=WEB)
    for line in ("framed 1", f"get {sha(HELLO)}", "wrap"):
        assert server.ask(line).startswith(b"HTTP/1.1 400 This port speaks HTTP; use an http://")
    web, native = (f"127.0.0.1:{wire.port}" for wire in server.wires)
    for service, words in (
        (web, "http://"),
        (f"http://{native}", f"does not speak HTTP; use {native}"),
        (f"https://{web}", "no TLS"),
        (f"https://{native}", "no TLS"),
    ):
        for command in (("put", "-"), ("get", sha(HELLO))):
            done = cli(*command, "--service", service, input=HELLO, status=None)
            assert done.returncode > 1 and words.encode() in done.stderr


def test_tls_mistakes_are_named(root, certificate):
    https = (BIOD, "--root", root, "--listen", "https://127.0.0.1:0")
    assert b"needs tls-cert" in run(*https, status=2).stderr
    assert b"PEM certificate" in run(*https, "--tls-cert", certificate[3], status=2).stderr


def test_metrics_add_up_across_workers(web):
    native = web.server.wires[1]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda n: native.get(native.put(b"%03d" % n)), range(60)))
    assert web("GET", PATH) == 404
    found = metrics_of(web)
    assert (
        found["biod_requests_total", "get", "ok"],
        found["biod_requests_total", "get", "no"],
    ) == (60, 1)
    assert found["biod_bytes_total", "put"] == 180
    buckets = [
        value
        for key, value in found.items()
        if key[:2] == ("biod_request_duration_seconds_bucket", "put")
    ]
    assert (
        buckets == sorted(buckets)
        and buckets[-1] == found["biod_request_duration_seconds_count", "put"] == 60
    )
    assert found["biod_free_bytes",] > 0
    wait_until(lambda: metrics_of(web)["biod_workers",] == len(web.server.children("worker")))


def test_bulk_commands_over_http(serve, tmp_path):
    server = serve("--prefork", 2, listen=WEB)
    (tmp_path / "in").mkdir()
    for number in range(300):
        (tmp_path / f"in/{number}").write_bytes(b"%d" % number * (MIB if number == 77 else 1))
    listing = server.cli("put", "in", cwd=tmp_path).stdout
    assert server.cli("put", "in", cwd=tmp_path).stdout == listing
    assert sum(record.verb == "put" for record in server.records()) == 300
    server.cli("get", "--into", tmp_path / "out", input=listing)
    run("diff", "-r", tmp_path / "in", tmp_path / "out/in")
    assert cli("sync", server.address, f"fs:{tmp_path}/copy").stdout.startswith(b"copied 300 blobs")
    server.cli("eat", sha256(b"7"))
    server.cli("eat", sha256(b"absent"), status=1)


@given(st.integers(0, 30), st.none() | st.integers(0, 40), st.none() | st.integers(0, 40))
def test_a_range_is_the_slice_that_it_names(size, first, last):
    header = f"bytes={'' if first is None else first}-{'' if last is None else last}".encode()
    everything = range(size)
    is_backwards = None not in (first, last) and last < first
    if is_backwards or (first is None and (last is None or (last and not size))):
        assert parse_range(header, size) is None
    elif (
        wanted := everything[max(0, size - last) :]
        if first is None
        else everything[first : None if last is None else last + 1]
    ):
        assert parse_range(header, size) == (wanted[0], len(wanted))
    else:
        with pytest.raises(HttpError):
            parse_range(header, size)


@given(st.lists(st.binary(min_size=1)), st.integers(1, 50))
def test_chunks_are_joined_however_they_arrive(chunks, step):
    data = (
        b"".join(b"%x;ext=1\r\n%b\r\n" % (len(chunk), chunk) for chunk in chunks)
        + b"0\r\nTrailer: x\r\n\r\n"
    )
    dechunker = Dechunker()
    assert b"".join(
        dechunker.feed(data[at : at + step]) for at in range(0, len(data), step)
    ) == b"".join(chunks)
    assert dechunker.is_done and not dechunker.has_overrun


@given(
    st.integers(0, 60),
    st.binary(max_size=4),
    st.recursive(
        st.none() | st.integers() | st.sampled_from(["upload", "basic"]),
        lambda inner: (
            st.lists(inner)
            | st.dictionaries(st.sampled_from(["operation", "objects", "transfers"]), inner)
        ),
    ),
)
def test_parsers_raise_only_our_errors(at, junk, document):
    head = b"PUT /blobs?a=b HTTP/1.1\r\nHost: h\r\nContent-Length: 12\r\n"
    with contextlib.suppress(BlobioError):
        assert Head(head[:at] + junk + head[at + 1 :] + b"\r\n").path_and_query()[0].startswith("/")
    with contextlib.suppress(BlobioError):
        assert parse_batch(json.dumps(document).encode())[0] == "upload"
