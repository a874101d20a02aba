"""Names over HTTP: by hand, and through our client."""

import contextlib
import os
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st
from releases.installs import InstalledServer, last_release
from support.harness import MIB, run, sha256
from support.web import WEB, Web

import blobio
from blobio.blob import Blob
from blobio.client import new_dialer
from blobio.tenure import COLLECTABLE, PRIVATE
from blobio.transport import open_transport
from blobio.unix.disk import locked
from blobio.wire import batches

PIN = "a" * 32


def test_a_names_life(web):
    one, two = (web.server.wires[1].put(blob, sha256(blob)) for blob in (b"1", b"22"))
    path = "/names/caf%C3%A9/a%20b"
    assert web("GET", path) == web("DELETE", path) == 404
    assert (web("PUT", path, sha256(b"absent")), web("PUT", path, "junk")) == (409, 400)
    assert web("PUT", path, one, If_Match="*") == 412
    assert [web("PUT", path, f"{one}\n", If_None_Match="*") for _ in range(2)] == [201, 412]
    assert [web("PUT", path, two, If_Match=f'"{one}"') for _ in range(2)] == [200, 412]
    found = web.json("GET", path)
    assert [found[key] for key in ("name", "number", "udig", "size")] == ["café/a b", 2, two, 2]
    assert web("GET", path, If_None_Match=web.header("ETag")) == 304
    assert [each["udig"] for each in web.json("GET", f"{path}?log&limit=1")["versions"]] == [one]
    assert web.json("GET", web.header("Link")[1:].partition(">")[0])["versions"] == [found]
    assert web("DELETE", f"/blobs/{one}") == 409
    assert web("GET", "/names/a%0Ab") == web("GET", "/names/%FF") == 400
    assert (web("DELETE", path, If_Match=f'"{one}"'), web("DELETE", path)) == (412, 204)


@pytest.mark.parametrize("limit", [1, 2, 6])
def test_a_listings_pages_leap_over_the_spaces(serve_spaces, limit):
    web = Web(serve_spaces("[space.s]"))
    names = ["a&b", "spaces", "spaces.", "spaces0", "spaces0/x", "z", "zz"]
    for name in names:
        assert web("PUT", f"/names/{name}", sha256(b"")) == 201
    for key in range(limit % 3 * 2 + 1):  # the space's names fill pages, or lie within one
        assert web("PUT", f"/s/keys/{key}", b"x") == 201
    for prefix in ("", "spaces", "spaces/", "z"):
        path, seen = f"/names?prefix={prefix}&limit={limit}", []
        while path:
            seen += [each["name"] for each in web.json("GET", path)["versions"]]
            path = web.header("Link") and web.header("Link")[1:].partition(">")[0]
        assert seen == [name for name in names if name.startswith(prefix)]


def test_names_are_under_the_tokens_and_their_own_rules(serve):
    rules = ("--rule", "deny name-write,prune from all")
    server = serve("--read-token", "r", "--write-token", "w", *rules, listen=WEB)
    reads = [("GET", "/names"), ("POST", "/names?verb=name-list")]
    writes = [("PUT", "/names/a"), ("DELETE", "/names/a"), ("POST", "/names?verb=name-forget")]
    writes += [("POST", f"/pins/{PIN}"), ("DELETE", f"/pins/{PIN}"), ("POST", "/prune")]
    for token, to_read, to_write in (("", 401, 401), ("r", 200, 403), ("w", 200, 403)):
        web = Web(server, Authorization=f"Bearer {token}")
        assert {web(*request) for request in reads} == {to_read}
        assert {web(*request) for request in writes} == {to_write}


def test_our_client_stashes_names_and_prunes(serve, model):
    server = serve(*model, listen=WEB)
    blobs = [b"%d" % number for number in range(1100)] + [os.urandom(n * MIB) for n in (1, 1, 2)]
    udigs = [sha256(blob) for blob in blobs]
    with open_transport(new_dialer(server.address, 30)) as web:
        assert not any(web.hold(PIN, udigs))
        wrong = Blob(sha256(b"other"), 1, b"x")
        first, *rest = web.stash_many([wrong, *(Blob(sha256(b), len(b), b) for b in blobs)])
        assert isinstance(first, blobio.WrongDigest) and rest == udigs
        assert all(web.hold(PIN, udigs)) and set(web.tenures(udigs)) == {COLLECTABLE}
        catalog = web.catalog()
        version = catalog.set("kept", udigs[-1], "")
        with pytest.raises(blobio.Conflict):
            catalog.set("kept", udigs[0], "")
        assert list(catalog.listing()) == list(catalog.versions("kept")) == [version]
        assert web.prune(False, 60) == (0, 0)
        web.release(PIN)
        assert web.prune(True, 60) == (1102, sum(map(len, blobs[:-1])))
        assert list(web.listing()) == [(udigs[-1], 2 * MIB)]
        assert catalog.forget("kept") == 1
        with pytest.raises(blobio.Denied, match="native port"):
            web.hold(PIN, udigs, PRIVATE)


def test_a_folder_is_saved_and_restored_through_the_gateway(serve, tmp_path):
    server = serve("--prefork", 2, "--read-token", "r", "--write-token", "w", listen=WEB)
    (tmp_path / "in/sub").mkdir(parents=True)
    (tmp_path / "in/sub/large").write_bytes(os.urandom(5 * MIB))
    (tmp_path / "in/link").symlink_to("sub")

    def command(token, *arguments, **options):
        env = {"BLOBIO_TOKEN": token, "XDG_CACHE_HOME": tmp_path / "cache"}
        return server.cli(*arguments, env=env, cwd=tmp_path, **options).stdout

    command("r", "save", "in", "--as", "work", status=1)
    command("w", "save", "in", "--as", "work")
    command("r", "restore", "work@1", "out")
    run("diff", "-r", "--no-dereference", tmp_path / "in", tmp_path / "out")
    assert b"work" in command("r", "names")
    command("w", "forget", "work")
    command("w", "prune", "--delete")
    assert command("r", "list") == b""


def test_the_last_releases_gateway_is_said_to_have_no_names(root):
    with InstalledServer(last_release(), root, listen=WEB) as server:
        web = open_transport(new_dialer(server.address, 30))
        for ask in (
            lambda: web.catalog().latest(["a"]),
            lambda: web.hold(PIN, []),
            lambda: web.tenures([sha256(b"")]),
        ):
            with pytest.raises(blobio.Unsupported, match="too old"):
                ask()
        assert isinstance(next(web.stash_many([Blob(sha256(b"x"), 1, b"x")])), blobio.Unsupported)


def test_our_client_hears_that_long_work_goes_on(serve):
    server = serve(listen=WEB)
    with open_transport(new_dialer(server.address, 3)) as web:
        list(web.stash_many([Blob(sha256(b"x"), 1, b"x")]))
        with locked(str(server.root / "data")) as held:  # as a long prune would
            threading.Timer(4, held.close).start()
            assert web.catalog().set("late", sha256(b"x")).number == 1


@given(st.lists(st.binary(max_size=30), max_size=4), st.integers(0, 300), st.binary(max_size=3))
def test_a_batch_of_blobs_comes_back_and_a_damaged_one_is_refused_clearly(blobs, at, junk):
    pairs = [(sha256(blob), blob) for blob in blobs]
    body = batches.format_blobs(pairs)
    assert batches.parse_blobs(body) == pairs
    with contextlib.suppress(blobio.UsageError):
        batches.parse_blobs(body[:at] + junk + body[at + 1 :])
