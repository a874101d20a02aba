"""The edges of the promise that a mirror equals its source, one at a time."""

import json
import os
import shutil

import pytest
from support.harness import wait_until
from support.post_edits import await_mirrored
from support.post_rig import ON_RABBIT, await_files, files_in, net_fixture, write_files  # noqa: F401

pytestmark = ON_RABBIT


@pytest.mark.parametrize("flags", [(), ("--sum", "n"), ("--block-size", 2)], ids=str)
def test_posting_again_mends_a_copy_or_the_whole_mirror(net, flags):
    files = write_files(net.www, {"lost": b"one", "d/damaged": b"two", "sound": b"three"})
    (net.www / "link").symlink_to("sound")
    files["link"] = b"three"
    net.subscribe()
    net.post(*flags)
    await_files(net.mirror, files)
    net.settle()
    net.web.requests.clear()
    for name in ("lost", "link"):
        (net.mirror / name).unlink()
    (net.mirror / "d/damaged").write_bytes(b"TWO")
    net.post(*flags)
    await_files(net.mirror, files)
    net.settle()
    assert {name for name, _ in net.web.requests} == {"lost", "d/damaged"}
    shutil.rmtree(net.mirror)
    net.post(*flags)
    await_files(net.mirror, files)


def test_a_removal_touches_only_the_name_that_it_gives(net):
    files = write_files(net.www, {"aA": b"1", "café": b"2", "full/kept": b"3"})
    subscriber = net.subscribe()
    net.send_raw(*(net.message(n, files[m]) for n, m in [("aA", "aA"), ("caf%C3%A9", "café")]))
    net.send("full/kept", b"3")
    await_files(net.mirror, files)
    net.send_raw(*(net.message(name, sum="R,0") for name in ("a%41", "caf%C3%A9", "full")))
    subscriber.await_log(f"{net.mirror}/full: Directory not empty")
    await_files(net.mirror, {"aA": b"1", "full/kept": b"3"})


def test_a_move_takes_only_the_file_that_left_the_source(net):
    write_files(net.www, {"w/log": b"same", "log": b"same", "x/tmp": b"new"})
    (net.www / "w/link").symlink_to("one")
    (net.www / "link").symlink_to("two")
    write_files(net.mirror, {"tmp": b"the operator's"})
    subscriber = net.subscribe()
    net.post(paths=["w", "log"])
    net.send("link", sum="L,0", link="two")
    wait_until(lambda: len(files_in(net.mirror)) == 3)
    (net.www / "w/log").unlink()
    (net.www / "x/tmp").rename(net.www / "final")
    write_files(net.www, {"log.1": b"same and more"})
    net.send("log.1", b"same and more", oldname="/data/w/log")
    net.send("final", b"new", oldname="/data/x/tmp")
    move = {"pubTime": net.line("").split()[0], "baseUrl": net.web.url, "relPath": "moved"}
    net.send_raw((json.dumps(move | {"fileOp": {"rename": "/data/w/link"}}), None))
    net.send("w", sum="R,0", newname="/w2")
    wait_until(lambda: not (net.mirror / "w").exists())
    expected = {"log": b"same", "log.1": b"same and more", "final": b"new"}
    await_files(net.mirror, expected | {"tmp": b"the operator's"})
    assert [os.readlink(net.mirror / name) for name in ("moved", "link")] == ["one", "two"]
    assert (net.mirror / "w2").is_dir() and "tmp: kept" in subscriber.log()


def test_a_post_from_the_future_does_not_shut_out_the_present(net):
    net.subscribe()
    net.send_raw((f"21000101000000 {net.web.url} f", {"sum": "R,0"}))
    files = write_files(net.www, {"f": b"data"})
    net.post()
    await_files(net.mirror, files)


def test_the_watched_folder_may_be_a_link_and_may_come_and_go(net):
    top = net.web.folder = net.folder / "current"
    top.symlink_to(net.www)
    write_files(net.www, {"d/old": b"1"})
    net.subscribe()
    watcher = net.watch("--existing", "--rescan", 0, "--state", top / "state", folder=top)
    await_files(net.mirror, {"d/old": b"1"})
    top.unlink()
    watcher.await_log(f"{top}: No such file or directory")
    wait_until(lambda: [name for name in os.listdir(net.mirror) if name[0] != "."] == [])
    write_files(net.folder / "next", {"d/new": b"2"})
    top.symlink_to("next")
    await_mirrored(top, net.mirror)
    write_files(top, {"d/later": b"3"})
    await_mirrored(top, net.mirror)


def test_a_write_shows_under_each_name_of_a_file(net):
    write_files(net.www, {"a/one": b"old"})
    os.link(net.www / "a/one", net.www / "two")
    net.subscribe()
    net.watch("--existing", "--rescan", 0)
    await_mirrored(net.www, net.mirror)
    (net.www / "two").write_bytes(b"new")
    await_files(net.mirror, {"a/one": b"new", "two": b"new"})


def test_a_file_that_was_never_posted_still_changes_its_folders_time(net):
    (net.www / "d").mkdir()
    os.utime(net.www / "d", (0, 0))
    net.subscribe()
    net.watch("--existing", "--rescan", 0)
    await_mirrored(net.www, net.mirror)
    (net.www / "d/brief").touch()
    (net.www / "d/brief").unlink()
    await_mirrored(net.www, net.mirror)


def test_what_cannot_be_mirrored_is_named(net):
    subscriber, watcher = net.subscribe(), net.watch()
    os.mkfifo(net.www / "pipe")
    write_files(net.www, {os.fsdecode(b"bad\xff"): b""})
    (net.www / "escape").symlink_to("/outside")
    watcher.await_log("pipe: skipped").await_log(r"bad\xff: a post cannot carry")
    subscriber.await_log("escape: set aside")


def test_each_pattern_has_its_own_folder_and_layout(net):
    names = ["top/maps/a/x.gif", "top/text/b/y.txt", "top/data/c/z.bin", "top/misc/d/w.log"]
    write_files(net.www, dict.fromkeys([*names, "top/unwanted"], b"1"))
    net.subscribe(
        *("--directory", net.mirror / "maps", "--strip", 2, "--accept", "maps/"),
        *("--directory", net.mirror / "${SOURCE}/${1}", "--strip", "^.*/text/"),
        *("--accept", r"text/.*\.(\w+)$"),
        *("--directory", net.mirror / "flat", "--strip", 1, "--no-mirror", "--accept", "misc"),
        *("--flatten", "_", "--accept", "data"),
    )
    net.watch("--existing")
    placed = ["maps/a/x.gif", "ana/txt/b/y.txt", "flat/data_c_z.bin", "flat/w.log"]
    await_files(net.mirror, dict.fromkeys(placed, b"1"))
    (net.www / "top/misc/d").rename(net.www / "top/misc/e")  # which leaves w.log where it is
    shutil.rmtree(net.www / "top/data")
    wait_until(lambda: not (net.mirror / "flat/data_c_z.bin").exists())
    (net.www / names[0]).unlink()
    await_files(net.mirror, dict.fromkeys(placed[1::2], b"1"))
    assert os.listdir(net.mirror / "flat") == ["w.log"]
