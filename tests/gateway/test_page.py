"""The pages for people: in Chromium, and request by request."""

import html
import io
import os
import re
import tarfile
from http.client import IncompleteRead
from urllib.parse import urljoin

import pytest
from support.browser import Browser
from support.harness import MIB, blob_file, damage, run, sha256, wait_until
from support.snapshot_nodes import Blobs
from support.web import Web, alone, basic

import blobio

NASTY = "<img src=x onerror=\"document.title='ran'\">&\"'"
SCRIPT = b"<!DOCTYPE html><script>document.title = 'ran'</script>"
LARGE = [os.urandom(MIB), 2 * MIB, os.urandom(MIB)]
TREE = {
    "docs": {"page.html": SCRIPT, "empty": b"", NASTY: b"1", "new\nline\udcff": b"2"},
    "large": LARGE,
    "link": "../outside",
    "many": {f"{number:03}": b"x" for number in range(450)},
}


def save(server, name, *trees):
    with blobio.connect(server.addresses[1]) as client:
        for tree in trees:
            blobs = Blobs()
            udig = blobs.snapshot(tree).udig
            client.put_many(blobs.values())
            client.name(name, udig)


def links(web, path):
    """Return each link's path by its text."""
    assert web("GET", path) == 200, web.body
    found = re.findall(r'<a href="([^"]*)">([^<]*)</a>', web.body.decode())
    return {html.unescape(text): urljoin("/", html.unescape(href)) for href, text in found}


def test_a_person_finds_a_file_in_chromium(serve_spaces, tmp_path):
    settings = '[space.builds]\nsize = "1M"\nevict = true\n'
    listen = ["http://127.0.0.1:0", f"unix:{tmp_path}/native"]
    server = serve_spaces(f'read-token = "secret"\n{settings}', listen=listen, under=alone())
    save(server, NASTY, {"old": b"1"}, TREE)
    with Browser(server, tmp_path) as browser:
        browser.go(server.address.replace("//", "//me:secret@"))
        text = browser.text()
        assert all(
            words in text for words in ("healthy", "free", "put", "builds", "1.0 MiB", NASTY)
        )
        assert browser.run("return getComputedStyle(document.body).maxWidth") == "960px"
        browser.click(NASTY)
        assert re.findall(r"version (\d)", browser.text()) == ["2", "1"]
        browser.click("version 2")
        browser.click("docs/")
        assert NASTY in browser.text() and "new\\x0aline\\xff" in browser.text()
        assert browser.run("return document.images.length") == 0
        browser.click("page.html")
        wait_until(lambda: (tmp_path / "downloads/page.html").exists())
        assert (tmp_path / "downloads/page.html").read_bytes() == SCRIPT
        browser.go(f"{server.address}/blobs/{sha256(SCRIPT)}")
        browser.click("Download this folder as tar")
        wait_until(lambda: (tmp_path / "downloads/docs.tar").exists())
        assert browser.run("return document.title") == f"{NASTY}@2/docs"
    run("tar", "-xf", "downloads/docs.tar", cwd=tmp_path)
    assert {path.name: path.read_bytes() for path in (tmp_path / "docs").iterdir()} == TREE["docs"]


@pytest.fixture
def web(serve_spaces):
    web = Web(serve_spaces(""))
    save(web.server, "a/b", TREE)
    return web


def test_folders_have_pages_and_files_have_ranges(web):
    top = links(web, links(web, links(web, "/")["a/b"])["version 1"])
    path, seen = top["many/"], []
    while path:
        found = links(web, path)
        seen, path = seen + [text for text in found if text.isdigit()], found.get("More entries")
    assert seen == list(TREE["many"])
    whole = LARGE[0] + bytes(2 * MIB) + LARGE[2]
    assert (web("GET", top["large"]), web.body) == (200, whole)
    assert web.header("Content-Disposition") == "attachment; filename*=UTF-8''large"
    assert web("GET", top["large"], If_None_Match=web.header("ETag")) == 304
    assert (web("GET", top["large"], Range=f"bytes={MIB - 1}-"), web.body) == (
        206,
        whole[MIB - 1 :],
    )
    assert (web("HEAD", top["large"]), web.header("Content-Length")) == (200, str(len(whole)))
    docs = links(web, top["docs/"])
    assert [(web("GET", docs[text]), web.body) for text in ("new\\x0aline\\xff", "empty")] == [
        (200, b"2"),
        (200, b""),
    ]
    assert web("GET", top["Download this folder as tar"]) == 200
    with tarfile.open(fileobj=io.BytesIO(web.body)) as tar:
        assert tar.extractfile("a-b-1/large").read() == whole and len(tar.getnames()) == 459
        assert tar.getmember("a-b-1/link").linkname == "../outside"
    assert sha256(LARGE[2]) in [each.udig for each in web.server.records() if each.verb == "get"]
    for query, status in {
        "path=link": 404,
        "path=no": 404,
        "path=../x": 400,
        "version=2": 404,
    }.items():
        assert web("GET", f"{top['version 1']}&{query}") == status
    assert web("POST", "/") == web("DELETE", top["large"]) == 405


def test_names_and_versions_have_pages_and_a_plain_blob_is_a_download(serve_spaces):
    web = Web(serve_spaces("", "--prefork", 1, "--no-sync"))
    web("POST", "/blobs", SCRIPT)
    for number in range(201):
        assert web("PUT", f"/names/n{number:03}", sha256(SCRIPT)) == 201
        web("PUT", "/names/z", sha256(SCRIPT))
    assert list(links(web, links(web, "/?prefix=n")["More names"])) == ["biod", "n200"]
    oldest = links(web, links(web, "/browse?name=z")["Older versions"])
    assert list(oldest) == ["biod", "version 1"]
    assert (web("GET", oldest["version 1"]), web.body) == (200, SCRIPT)
    assert web.header("Content-Type") == "application/octet-stream"


def test_damage_cuts_a_download_short(web):
    damage(blob_file(web.server.root, sha256(LARGE[2])))
    with pytest.raises(IncompleteRead):
        web("GET", "/browse?name=a/b&version=1&as=tar")
    assert Web(web.server)("GET", "/browse?name=a/b&version=1&path=docs") == 200


def test_the_pages_are_under_the_tokens_and_the_rules(web):
    server, paths = web.server, ("/", "/browse?name=a/b", "/browse?name=a/b&version=1&path=large")
    assert [web("GET", path, Host="rebound.example") for path in paths] == [403] * 3
    for settings, statuses, absent in (
        ('read-token = "other"', [401] * 3, "healthy"),
        ('rule = "deny get from all"', [200, 200, 403], "hidden-key"),
        ('rule = "deny name-read from all"', [200, 403, 403], "a/b"),
        ('rule = "deny metrics from all"', [200] * 3, "Traffic"),
    ):
        server.configure(f'{settings}\n[space.s]\nread-token = "s"\nwrite-token = "s"')
        assert server.reload()
        web = Web(server, Authorization=basic("s"))
        assert web("PUT", "/s/keys/hidden-key", b"x") in (200, 201)
        assert [web("GET", path) for path in paths] == statuses
        assert web("GET", "/") and absent.encode() not in web.body
        assert web("GET", "/browse?name=spaces/s/keys/hidden-key&version=1") in (401, 403)
