"""restic's REST protocol, with restic itself and request by request."""

import json
import os

from support.harness import MIB, need_program, run
from support.web import Web, hex_of, raw

V2 = "application/vnd.x.restic.rest.v2"


def test_restic_backs_up_checks_restores_and_prunes(serve_spaces, tmp_path):
    table = '[space.home]\nwrite-token = ["secret"]\nread-token = ["other"]\n'
    server = serve_spaces(table + "append-only = true")
    url = server.address.replace("//", "//me:secret@")
    env = {"RESTIC_REPOSITORY": f"rest:{url}/home/restic/", "RESTIC_PASSWORD": "p"}

    def restic(*arguments):
        return run(need_program("restic"), "--no-cache", *arguments, env=env, cwd=tmp_path).stdout

    (tmp_path / "in").mkdir()
    restic("init")
    for content in (os.urandom(5 * MIB), os.urandom(3 * MIB)):
        (tmp_path / "in/file").write_bytes(content)
        restic("backup", "in")
    web = Web(server, Authorization="Bearer secret")
    assert web.json("GET", "/home/restic/locks/") == []
    for name in web.json("GET", "/home/restic/snapshots/"):
        assert web("DELETE", f"/home/restic/snapshots/{name}") == 403
    server.configure(table)
    assert server.reload()
    restic("forget", "--keep-last", 1, "--prune")
    assert b"no errors" in restic("check", "--read-data")
    restic("restore", "latest", "--target", "out")
    assert (tmp_path / "out/in/file").read_bytes() == content
    assert sum(path.stat().st_size for path in server.root.glob("data/private/*/*/*")) < 4 * MIB


def test_both_versions_of_the_protocol(serve_spaces):
    web = Web(serve_spaces('[space.s]\nsize = "1K"'))
    assert (web("POST", "/s/restic/"), web("POST", "/s/restic/?create=true")) == (400, 200)
    assert web("HEAD", "/s/restic/config") == 404
    assert [web("POST", "/s/restic/config", body) for body in (b"one", b"two")] == [200, 403]
    assert (web("GET", "/s/restic/config"), web.body) == (200, b"one")
    blob = os.urandom(1021)
    path = f"/s/restic/data/{hex_of(blob)}"
    assert [web("POST", path, body) for body in (b"other", blob, blob)] == [400, 200, 200]
    assert (web("HEAD", path), web.header("Content-Length")) == (200, "1021")
    assert (web("GET", path, Range="bytes=5-9"), web.body) == (206, blob[5:10])
    assert web.json("GET", "/s/restic/data/") == [hex_of(blob)]
    assert web.header("Content-Type") == "application/vnd.x.restic.rest.v1"
    assert web.json("GET", "/s/restic/data/", Accept=V2) == [{"name": hex_of(blob), "size": 1021}]
    assert web.header("Content-Type") == V2
    assert web("POST", f"/s/restic/index/{hex_of(b'x')}", b"x") == 507
    assert web("POST", f"/s/restic/locks/{hex_of(b'x')}", b"x") == 200  # or it could not be pruned
    assert web("GET", "/s/restic/other/") == web("GET", "/s/restic/data/../config") == 404
    assert [web("DELETE", path) for _ in range(2)] == [200, 404]
    assert (web("DELETE", "/s/restic/"), web.json("GET", "/s/")["keys"]) == (200, 0)


def test_a_long_listing_is_streamed_whole(serve_spaces):
    web = Web(serve_spaces("[space.s]", "--prefork", 1, "--no-sync"))
    blobs = [b"%d" % number for number in range(1100)]
    for blob in blobs:
        assert web("POST", f"/s/restic/index/{hex_of(blob)}", blob) == 200
    names = sorted(map(hex_of, blobs))
    assert web.json("GET", "/s/restic/index/") == names
    assert web.header("Transfer-Encoding") == "chunked"
    assert (web("HEAD", "/s/restic/index/"), web("GET", "/health")) == (200, 200)
    old = raw(web.server, b"GET /s/restic/index/ HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
    assert json.loads(old.partition(b"\r\n\r\n")[2]) == names
