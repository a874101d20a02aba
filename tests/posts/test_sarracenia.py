"""Exchanging data with the real Sarracenia."""

import os

import pytest
from support.harness import MIB, wait_until
from support.post_rig import ON_RABBIT, await_files, files_in, net_fixture, write_files  # noqa: F401

pytestmark = ON_RABBIT
FILES = {
    "top": b"top",
    "a/b/hello.txt": b"hello\n",
    "a/empty": b"",
    "my dir/two words.txt": b"spaces",
    "d#1/100%/é/a#b%c*d 日本.txt": b"specials",
}


def test_sr3_mirrors_what_we_post_and_watch(net):
    files = dict(write_files(net.www, FILES))
    net.own(net.sr3().subscribe(net.mirror))
    net.post()
    net.post("--rename", "other/", "--sum", "d", paths=["top"])
    await_files(net.mirror, files | {"other/top": b"top"})
    net.watch()
    for name in ("a/empty", "my dir/two words.txt"):
        (net.www / name).unlink()
        del files[name]
    files |= write_files(net.www, {"new/file": b"new"})
    await_files(net.mirror, files | {"other/top": b"top"})
    (net.www / "my dir").rmdir()
    (net.www / "link").symlink_to("top")
    wait_until(lambda: (net.mirror / "link").is_symlink() and not (net.mirror / "my dir").exists())


def test_sr3_mirrors_what_biod_announces(net, serve):
    net.own(net.sr3().subscribe(net.mirror))
    flags = "--announce", net.rabbit.url, "--exchange", net.exchange
    server = serve(*flags, listen=["127.0.0.1:0", "http://127.0.0.1:0"])
    files = {f"blobs/{server.put(blob)}": blob for blob in (b"taken", b"kept", os.urandom(2 * MIB))}
    await_files(net.mirror, files)
    server.take(b"taken")
    await_files(net.mirror, {name: blob for name, blob in files.items() if blob != b"taken"})


@pytest.mark.parametrize("version", ["v02", "v03"])
def test_we_mirror_what_sr3_posts(net, version):
    write_files(net.www, FILES)
    blocked = write_files(net.www, {"small": os.urandom(10_000), "large": os.urandom(4 * MIB + 1)})
    subscriber, sr3 = net.subscribe(), net.sr3()
    for names, setting in [
        (list(FILES)[1:], "identity sha512"),
        (["top"], "identity md5"),
        (["small"], "blockSize 4096"),
        (["large"], f"blockSize {MIB}"),
    ]:
        sr3.post(net.web.url, net.www, [net.www / name for name in names], version, setting)
    await_files(net.mirror, FILES | blocked)
    assert len(subscriber.log().splitlines()) == 1


@pytest.mark.parametrize("version", ["v02", "v03"])
def test_we_follow_sr3_watch(net, version):
    files = write_files(net.www, {"w/old name": b"moved", "w/doomed": b"removed"})
    net.subscribe()
    net.post()
    await_files(net.mirror, files)
    net.own(net.sr3().watch(net.web.url, net.www, version))

    def is_watching():
        write_files(net.www, {"probe": b"probe"})
        net.settle()
        return "probe" in files_in(net.mirror)

    wait_until(is_watching)
    (net.www / "w/old name").rename(net.www / "w/new")
    (net.www / "w/doomed").unlink()
    await_files(net.mirror, {"w/new": b"moved", "probe": b"probe"})
