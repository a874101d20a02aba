"""What RFC 9110 and RFC 9112 ask of the gateway, and the links that it gives."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import dial, read, sha256
from support.web import WEB, Web, hex_of, raw

WHOLE = b"0123456789"
PAST, FUTURE = "Sun, 06 Nov 1994 08:49:37 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"


@pytest.fixture
def web(serve_spaces):
    return Web(serve_spaces("[space.s]", "--cacher", "--prefork", 4))


def test_statuses_of_heads(web):
    for head, status in {
        "BREW /health HTTP/1.1\r\nHost: h": 501,
        "CONNECT h:443 HTTP/1.1\r\nHost: h": 501,
        "GET /health HTTP/2.0\r\nHost: h": 505,
        "GET /health HTTP/3.0\r\nHost: h": 505,
        "GET /health HTTP/1.2\r\nHost: h": 200,
        "GET /health HTTP/1.1": 400,
        "GET /health HTTP/1.1\r\nHost: a b": 400,
        "GET /health HTTP/1.1\r\nHost: a/b": 400,
        "GET /health HTTP/1.1\r\nHost: [::1]:80": 200,
        "GET http://h/health HTTP/1.1\r\nHost: other": 200,
        "GET http://rebound.example/blobs HTTP/1.1\r\nHost: localhost": 403,
        "GET * HTTP/1.1\r\nHost: h": 400,
        "OPTIONS * HTTP/1.1\r\nHost: h": 200,
        f"GET /{'x' * 20_000} HTTP/1.1\r\nHost: h": 414,
    }.items():
        assert raw(web.server, f"{head}\r\n\r\n".encode())[9:12] == b"%d" % status, head[:50]
    assert raw(web.server, b"GET /health HTTP/1.1\r\nHo").startswith(b"HTTP/1.1 400")


def test_a_request_that_stalls_gets_408(serve, model):
    server = serve(*model, "--net-timeout", "0.5", listen=WEB)
    start = b"POST /blobs HTTP/1.1\r\nHost: localhost\r\n"
    for begun in (start, start + b"Content-Length: 9\r\n\r\nx"):
        with dial(server.address) as sock:
            sock.sendall(begun)
            assert read(sock).startswith(b"HTTP/1.1 408")


@pytest.mark.parametrize(
    "top", ["/keys/", "/ac/", "/cas/", "/blobs/sha256:", "/s/keys/", "/s/cas/"]
)
def test_a_failed_precondition_or_a_part_changes_nothing(web, top):
    path = top + hex_of(WHOLE)
    new = b"new" if top in ("/keys/", "/ac/", "/s/keys/") else WHOLE
    assert web("PUT", path, WHOLE, If_Match="*") == 412
    assert web("DELETE", path, If_Match="*") == web("GET", path, If_Match="*") == 404
    assert web("PUT", path, WHOLE, If_None_Match="*") == 201
    assert web("HEAD", path) == 200
    tag = web.header("ETag")
    for method in ("PUT", "DELETE"):
        for condition in (
            {"If-None-Match": "*"},
            {"If-None-Match": f'"a,b", W/{tag}'},
            {"If-Match": '"stale"'},
            {"If-Match": f"W/{tag}"},
            {"If-Match": '"a, *, b"'},
        ):
            assert web(method, path, new if method == "PUT" else None, **condition) == 412
    assert web("PUT", path, new, Content_Range="bytes 7-9/10") == 400
    assert web("GET", path, If_Match='"stale"', If_None_Match=tag, Range="bytes=5-") == 412
    assert (web("GET", path, If_Match=tag), web.body) == (200, WHOLE)
    assert web("PUT", path, new, If_Match=f'"other", {tag}') == 200
    assert (web("GET", path), web.body) == (200, new)
    assert (web("DELETE", path, If_Match=web.header("ETag")), web("GET", path)) == (204, 404)


def test_dates_as_preconditions(web):
    assert (web("PUT", "/keys/k", WHOLE), web("HEAD", "/keys/k")) == (201, 200)
    modified = web.header("Last-Modified")
    for date, status in {
        modified: 304,
        "Fri Jan  1 00:00:00 2100": 304,
        PAST: 200,
        "Sunday, 06-Nov-94 08:49:37 GMT": 200,
        "yesterday": 200,
        f"{FUTURE}, {FUTURE}": 200,
    }.items():
        assert web("GET", "/keys/k", If_Modified_Since=date) == status, date
    assert web("GET", "/keys/k", If_Modified_Since=FUTURE, If_None_Match='"other"') == 200
    assert web("GET", "/keys/k", If_Range=modified, Range="bytes=1-") == 200
    assert web("PUT", "/keys/k", b"new", If_Unmodified_Since=PAST) == 412
    assert web("PUT", "/keys/k", b"new", If_Unmodified_Since=PAST, If_Match="*") == 200
    assert web("PUT", "/keys/k", b"\x1f\x8b", Content_Encoding="gzip") == 415


@pytest.mark.parametrize("path", ["/keys/n", "/s/keys/n"])
def test_conditional_writes_lose_no_update(web, path):
    def add_ten(_):
        own = Web(web.server)
        added = 0
        while added < 10:
            assert own("GET", path) == 200
            status = own("PUT", path, b"%d" % (int(own.body) + 1), If_Match=own.header("ETag"))
            assert status in (200, 412)
            added += status == 200

    web("PUT", path, b"0")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_ten, range(4)))
    assert (web("GET", path), web.body) == (200, b"40")


def test_a_refused_body_that_has_all_come_does_not_end_the_connection(web):
    refused = "PUT /nowhere HTTP/1.1\r\nHost: h\r\nContent-Length: 3\r\n\r\nGET"
    reply = raw(web.server, f"{refused}GET /health HTTP/1.1\r\nHost: h\r\n\r\n".encode())
    assert reply.startswith(b"HTTP/1.1 404") and reply.endswith(b"\r\n\r\nok\n")


def link(web, top="/lfs", **headers):
    batch = {"operation": "upload", "objects": [{"oid": hex_of(b"x"), "size": 1}]}
    (answer,) = web.json("POST", f"{top}/objects/batch", batch, **headers)["objects"]
    return answer["actions"]["upload"]["href"].removesuffix(f"/blobs/{sha256(b'x')}")


def test_links_follow_the_forwarded_headers(serve):
    web = Web(serve("--anonymous-write", listen=WEB))
    assert link(web) == web.server.address
    host, proto, port, prefix = (f"X-Forwarded-{w}" for w in ("Host", "Proto", "Port", "Prefix"))
    for base, headers in {
        "https://a.example/x/y": {"Host": "a.example", proto: "HTTPS", prefix: "/x/y/"},
        "https://a.example:8443": {host: "a.example:8443, inner", proto: "https, http"},
        "http://[::1]:81": {host: "[::1]", port: "81"},
        "http://a.example": {"Host": "a.example", port: "80"},
        "https://b.example:1": {"Forwarded": 'for=x;Proto=https;host="b.example:1", host=inner'},
    }.items():
        assert link(web, **headers) == base
    batch = {"operation": "upload", "objects": [{"oid": hex_of(b"x"), "size": 1}]}
    for bad in (
        {"X-Forwarded-Host": "user@a.example"},
        {"X-Forwarded-Proto": "ftp"},
        {"X-Forwarded-Prefix": "//a.example"},
        {"X-Forwarded-Port": "x", "Host": "a.example"},
    ):
        assert web.json("POST", "/lfs/objects/batch", batch, 400, **bad)["message"]


def test_a_spaces_links_keep_the_form_of_its_path(web):
    for top in ("/s/lfs", "/s.git/info/lfs"):
        assert link(web, top) == f"{web.server.address}{top}/objects/{hex_of(b'x')}"


def test_public_url_overrules_them_in_every_link(serve):
    web = Web(serve("--public-url", "https://a.example/store/", listen=WEB))
    assert link(web, X_Forwarded_Host="b.example") == "https://a.example/store"
    for blob in (b"1", b"2"):
        web("POST", "/blobs", blob)
    assert web.header("Location") == f"/store/blobs/{sha256(b'2')}"
    assert web("GET", "/blobs?limit=1") == 200
    assert web.header("Link").startswith("</store/blobs?limit=1&after=sha256:")
