"""Bazel's action cache and WebDAV, request by request."""

import contextlib
import os
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import MIB, sha256, wait_until
from support.web import WEB, Web, digest, field, hex_of

from biod.gateway.faces.action_result import NotAMessage, files_in, outputs
from blobio import cacher

ACTION = f"/ac/{hex_of(b'action')}"


@pytest.fixture
def web(serve_spaces):
    return Web(serve_spaces("[space.s]", "--cacher", "--prefork", 2))


@pytest.mark.parametrize("top", ["", "/s"])
def test_an_action_with_any_output_gone_is_a_miss(web, top):
    tree = field(1, field(1, field(1, b"a"), digest(2, b"in top")))
    tree += field(2, field(1, digest(2, b"in child")))
    result = field(2, field(1, b"out"), digest(2, b"file")) + field(2, digest(2, b""))
    result += field(3, digest(3, tree)) + b"\x20\x01" + digest(6, b"stdout") + digest(8, b"stderr")
    blobs = [b"file", b"stdout", b"stderr", tree, b"in top", b"in child"]
    assert web("PUT", top + ACTION, result) == 201
    for blob in blobs:
        assert web("PUT", f"{top}/cas/{hex_of(blob)}", blob) == 201
    for blob in blobs:
        assert (web("GET", top + ACTION), web.body) == (200, result)
        assert web("DELETE", f"{top}/cas/{hex_of(blob)}") == 204
        assert web("GET", top + ACTION) == web("HEAD", top + ACTION) == 404
        web("PUT", f"{top}/cas/{hex_of(blob)}", blob)
    for other in (b"\xcc\xac\xff\xff", b"", b"\x12\x7fcut"):
        assert (web("PUT", top + ACTION, other), web("GET", top + ACTION)) == (200, 200)


def test_any_prefix_may_come_before_ac_and_cas_while_no_space_is_declared(web):
    assert web("PUT", f"/team/cas/{hex_of(b'x')}", b"x") == 404
    web.server.configure("")
    assert web.server.reload()
    web = Web(web.server)
    for area in ("ac", "cas"):
        path = f"/{area}/{hex_of(b'x')}"
        assert web("PUT", f"/team/linux{path}", b"x") == 201
        assert web("GET", path) == web("GET", f"/blobs{path}") == 200
        assert web("GET", f"/keys{path}") == 404


@given(st.lists(st.binary(min_size=1), max_size=4), st.binary(max_size=300), st.binary(max_size=40))
def test_digests_are_found_among_other_fields_and_junk_is_not_a_crash(blobs, padding, junk):
    files = [field(1, padding) + digest(2, blob) for blob in blobs]
    result = field(9, padding) + b"".join(field(2, each) for each in files) + b"\x09" + bytes(8)
    assert outputs(result) == (list(map(sha256, blobs)), [])
    assert files_in(field(2, *(field(1, each) for each in files))) == list(map(sha256, blobs))
    with contextlib.suppress(NotAMessage):
        assert outputs(result + junk)[0][: len(blobs)] == list(map(sha256, blobs))


def described(web, path, depth):
    """Return each member's size, or None for a folder."""
    assert web("PROPFIND", path, b"<propfind/>", Depth=str(depth)) == 207, web.body
    return {
        each.findtext("{DAV:}href"): each.findtext(".//{DAV:}getcontentlength")
        for each in ElementTree.fromstring(web.body)
    }


def test_webdav_on_the_cacher(web):
    assert described(web, "/keys/any/folder/", 0) == {"/keys/any/folder/": None}
    assert described(web, "/keys", 0) == {"/keys/": None}
    assert web("MKCOL", "/keys/a") == web("POST", "/keys/a/%3C&b", b"xy") == 201
    assert described(web, "/keys/a/%3C&b", 1) == {"/keys/a/%3C%26b": "2"}
    assert web("PROPFIND", "/keys/a/c", Depth="0") == 404
    assert web("MKCOL", "/keys/a/%3C&b") == 405
    assert web("PROPFIND", "/keys/a/", Depth="1") == web("PROPFIND", "/keys/a/") == 403
    assert web("OPTIONS", "/keys/") == 200 and "PROPFIND" in web.header("Allow")
    assert [web("DELETE", "/keys/a/%3C&b") for _ in range(2)] == [204, 404]


def test_a_spaces_folders_are_listed(web):
    for key in ("a", "a.b", "a/1", "a/2/x", "a/2/y", "a/2%FF", "a/3/x", "a0"):
        assert web("PUT", f"/s/keys/{key}", b"xy") == 201
    folder = {"": None, "1": "2", "2/": None, "2%FF": "2", "3/": None}
    assert described(web, "/s/keys/a/", 1) == {f"/s/keys/a/{k}": v for k, v in folder.items()}
    assert described(web, "/s/keys/a/2", 0) == {"/s/keys/a/2/": None}
    assert list(described(web, "/s/keys", 1))[1:] == [f"/s/keys/a{k}" for k in ("", ".b", "/", "0")]
    assert web("PROPFIND", "/s/keys/b", Depth="1") == 404
    assert web("PUT", "/s/keys/" + "x" * 1000, b"") == 414


def test_the_top_levels_keys_are_the_cachers(serve, model):
    flags = ("--cacher", "--cacher-size", "8M", "--write-token", "secret")
    web = Web(server := serve(*model, *flags, listen=WEB), Authorization="Bearer secret")
    large, path = os.urandom(3 * MIB), "/keys/https://h/a%20b?q=1"
    assert web("PUT", "/keys/a", b"x", Authorization="Bearer wrong") == 401
    assert web("PUT", path, iter([large])) == web("PUT", "/keys/empty", b"") == 201
    with cacher.connect(server.root) as cache:
        assert cache.get("https://h/a b?q=1") == large
    assert (web("GET", path), web.body) == (200, large)
    assert (web("GET", path, Range="bytes=5-9"), web.body) == (206, large[5:10])
    assert web("GET", path, If_None_Match=web.header("ETag")) == 304
    assert (web("GET", path + "0"), web("GET", "/keys/empty"), web.body) == (404, 200, b"")
    wait_until(lambda: web("HEAD", "/keys/empty", Cache_Control="max-age=0") == 404)
    assert web("PUT", "/keys/big", bytes(5 * MIB)) == 413
    assert web("PUT", "/keys/big", iter([bytes(5 * MIB)])) == 413
    assert [web("PUT", f"/cas/{hex_of(b'x')}", body) for body in (b"y", b"x")] == [400, 201]
    assert (web("GET", f"/blobs/{sha256(b'x')}"), web.body) == (200, b"x")
    assert [record.verb for record in server.records()] == ["put", "put", "get"]
