"""Several sources of the same data, and files that come in blocks."""

import os
import sqlite3
import threading
from contextlib import closing

import pytest
from support.harness import free_port, wait_until
from support.post_rig import ON_RABBIT, await_files, files_in, md5, net_fixture, write_files  # noqa: F401

pytestmark = ON_RABBIT


def test_two_sources_cause_one_download_even_across_a_restart(net):
    other = net.new_web()
    files = write_files(net.www, {f"f{number}": os.urandom(99) for number in range(20)})
    write_files(other.folder, files | {"elsewhere": files["f0"]})
    subscriber = net.subscribe()
    subscriber.stop()
    net.post()
    net.post(web=other)
    subscriber.start()
    await_files(net.mirror, files | {"elsewhere": files["f0"]})
    assert len(net.web.requests + other.requests) == 20

    net.settle()
    subscriber.restart()
    files |= write_files(other.folder, {"elsewhere": files["f0"], "later": files["f1"]})
    net.post(web=other)
    await_files(net.mirror, files)
    assert len(net.web.requests + other.requests) == 20


def test_fingerprints_are_forgotten_with_age(net):
    tap = net.tap(onward := net.rabbit.new_exchange())
    net.subscribe("--no-download", "--repost", "--post-exchange", onward, "--winnow-age", 0.2)
    wait_until(lambda: net.send("f", b"data") or len(tap.posts()) > 1)


def test_a_folder_may_be_removed_twice(net):
    net.subscribe()
    for name in ("d/one", "d/two"):
        files = write_files(net.www, {name: b"data"})
        net.send(name, b"data")
        await_files(net.mirror, files)
        net.send_raw(net.message(name, sum="R,0"), net.message("d", sum="R,0"))
        wait_until(lambda: not (net.mirror / "d").exists())


def test_a_file_may_return_to_what_it_was(net):
    net.subscribe()
    for data in (b"one", b"two", b"one", None, b"one"):
        files = write_files(net.www, {"f": data} if data else {})
        net.send("f", data, **{} if data else {"sum": "R,0"})
        await_files(net.mirror, files)


@pytest.mark.parametrize("death", ["refuses", "hangs", "lies"])
def test_when_one_source_dies_the_other_takes_over(net, death):
    dead = net.new_web()
    dead.hook = dead.hang if death == "hangs" else lambda handler, _: handler.answer(200, b"lies")
    base = f"http://127.0.0.1:{free_port()}/" if death == "refuses" else dead.url
    files = write_files(net.www, {f"f{number}": os.urandom(4) for number in range(30)})
    net.subscribe("--timeout", 0)
    net.send_raw(*(net.message(n, data, url) for n, data in files.items() for url in (base, None)))
    await_files(net.mirror, files)


def test_a_silent_server_with_a_long_backlog_holds_up_no_other(net):
    silent = net.new_web()
    silent.hook = silent.hang
    write_files(silent.folder, {f"s{number}": b"%d" % number for number in range(600)})
    files = write_files(net.www, {"f": b"data"})
    net.subscribe("--timeout", 0)
    net.post(web=silent)
    net.post()
    await_files(net.mirror, files)
    silent.released.set()
    await_files(net.mirror, files | files_in(silent.folder))


def test_a_slow_server_is_kept_busy(net):
    net.web.hook = net.web.hang
    files = write_files(net.www, {f"f{number}": b"%d" % number for number in range(40)})
    subscriber = net.subscribe("--jobs", 1, "--retry-for", 0, "--state", net.folder / "state")
    net.post()
    with closing(sqlite3.connect(net.folder / "state/state.db")) as state:
        shelved = wait_until(lambda: state.execute("SELECT attempts FROM retries").fetchall())
    assert shelved == [(0,)] * (40 - 1 - 8)  # one is running, and eight wait their turn
    net.web.released.set()
    await_files(net.mirror, files)
    assert len(subscriber.log().splitlines()) == 1


def block_posts(net, data, step, method="i", **headers):
    total = -(-len(data) // step)
    return [
        net.message(
            "big",
            sum=md5(data[number * step :][:step]),
            parts=f"{method},{step},{total},{len(data) % step},{number}",
            **headers,
        )
        for number in range(total)
    ]


@pytest.mark.parametrize(("method", "does_ranges"), [("i", True), ("p", False)])
def test_blocks_come_in_any_order_and_resume_after_a_kill(net, method, does_ranges):
    files = write_files(net.www, {"big": os.urandom(4500)})
    net.web.does_ranges = does_ranges
    posts = block_posts(net, files["big"], 1000, method)
    subscriber = net.subscribe()
    net.send_raw(posts[4], posts[0], posts[2])
    wait_until(lambda: len(list(net.mirror.glob(".blobio-*/*/*/*"))) == 3)
    subscriber.restart()
    assert files_in(net.mirror) == {}
    net.send_raw(posts[3], posts[2], posts[1])
    await_files(net.mirror, files)
    ends = [(start, min(start + 999, 4499)) for start in range(0, 4500, 1000)]
    assert sorted(net.web.requests) == [("big", f"bytes={start}-{end}") for start, end in ends]
    subscriber.stop()
    assert os.listdir(net.mirror) == ["big"]


def test_blocks_are_fetched_in_parallel_and_only_when_changed(net):
    data = os.urandom(4000)
    together = threading.Barrier(4, timeout=30)
    net.web.hook = lambda *_: together.wait() < 0
    files = write_files(net.www, {"big": data})
    net.subscribe()
    net.post("--block-size", 1000)
    await_files(net.mirror, files)
    assert not together.broken
    net.web.hook = lambda *_: False
    files = write_files(net.www, {"big": data[:-1] + bytes([data[-1] ^ 1])})
    net.post("--block-size", 1000)
    await_files(net.mirror, files)
    assert net.web.requests[4:] == [("big", "bytes=3000-3999")]


def test_a_second_source_finishes_the_blocks_of_the_first(net):
    files = write_files(net.www, {"big": os.urandom(4000)})
    net.subscribe()
    net.send_raw(*block_posts(net, files["big"], 1000, mtime="20260101000000")[:2])
    net.send_raw(*block_posts(net, files["big"], 1000, mtime="20260101000007"))
    await_files(net.mirror, files)
    assert len(net.web.requests) == 4
