"""`blobio subscribe`: what it takes, what it refuses, and what it remembers."""

import base64
import hashlib
import json
import os
import re
import shlex
import sqlite3
import sys
from contextlib import closing

import pytest
from support.harness import (
    BLOBIO,
    MIB,
    blob_file,
    cli,
    need_program,
    peak_memory,
    sha256,
    wait_until,
)
from support.post_rig import (  # noqa: F401
    ON_RABBIT,
    Subscriber,
    await_files,
    files_in,
    net_fixture,
    write_files,
)

pytestmark = ON_RABBIT


def waiting(net, queue):
    with net.rabbit.channel() as channel:
        return channel.queue_declare(queue, passive=True).method.message_count


def test_awkward_names_modes_and_times(net):
    names = [
        "two words",
        "a#b",
        "100%",
        "%20",
        "%41",
        "é/日本",
        "q?x=*",
        "line\nbreak",
        "é" * 127 + "/f",
    ]
    files = write_files(net.www, {name: name.encode() for name in names} | {"empty": b""})
    (net.www / "a#b").chmod(0o4700)
    subscriber = net.subscribe("--verbose")
    net.post()
    await_files(net.mirror, files)
    copy, original = (net.mirror / "a#b").stat(), (net.www / "a#b").stat()
    assert (copy.st_mode & 0o7777, copy.st_mtime_ns) == (0o700, original.st_mtime_ns)
    subscriber.stop()
    assert "stored line\\x0abreak\n" in subscriber.log()
    assert not list(net.mirror.glob(".blobio*"))


def test_every_sum_method(net):
    plugin = "import blobio.posts, hashlib\nblobio.posts.register_sum('sha3', hashlib.sha3_256)"
    (net.folder / "plug.py").write_text(plugin)
    env = {"PYTHONPATH": net.folder}
    files = write_files(net.www, {name: name.encode() for name in ("0", "d", "n", "s", "sha3")})
    subscriber = net.subscribe("--plugin", "plug", env=env)
    for method in files:
        net.post("--sum", method, "--plugin", "plug", paths=[method], env=env)
    await_files(net.mirror, files)
    net.send("d", sum="R,0")
    del files["d"]
    await_files(net.mirror, files)
    net.send("s", sum="a,sha3:" + "0" * 64, rename="forged")
    subscriber.await_log("do not match the sum")


def test_the_forms_of_the_spec(net):
    write_files(net.www, {"out/x.gif": b"gif", "out/x.gif?v=1": b"gif", "café": b"cafe"})
    net.subscribe()
    whole = net.web.url + "out/x.gif"
    net.send_raw(
        (f"201506011357.345 {whole} GIF/\nreserved", {"parts": "p,3,1,0,0"}),
        (net.line("named/mine.gif", whole) + "\n", {"parts": "1,3,1,0,0"}),
        (net.line("named/no%20size%21", whole), None),
        (net.line("named/by-name", whole), {"sum": "n," + hashlib.md5(b"x.gif").hexdigest()}),
        (net.line("ignored", whole), {"rename": "named/"}),
        (net.line("named/query", whole + "?v=1"), None),
        (net.line("/out/x.gif"), None),
        net.message("out/x.gif", b"gif", rename="r/"),
        net.message("out/x.gif", b"gif", rename="r/y.gif"),
        net.message("caf%C3%A9", b"cafe"),
    )
    copies = ["GIF/x.gif", "named/mine.gif", "out/x.gif", "r/x.gif", "r/y.gif"]
    copies += ["named/no size!", "named/by-name", "named/x.gif", "named/query"]
    await_files(net.mirror, dict.fromkeys(copies, b"gif") | {"café": b"cafe"})


def test_wrong_data_never_appears_and_is_retried_without_blocking_the_rest(net):
    right = {"sum": b"right", "short": b"12345", "long": b"1", "late": b"late", "good": b"good"}
    write_files(net.www, {"sum": b"wrong", "short": b"123", "long": b"123", "good": b"good"})
    subscriber = net.subscribe()
    unsummed = {"short": {"sum": "0,1"}, "long": {"sum": "0,2"}}
    net.send_raw(*(net.message(n, data, **unsummed.get(n, {})) for n, data in right.items()))
    subscriber.await_log("will try again", 4)
    await_files(net.mirror, {"good": b"good"})
    net.settle()
    subscriber.restart()
    write_files(net.www, right)
    await_files(net.mirror, right)


def test_retries_end(net):
    subscriber = net.subscribe("--retry-for", 0.5)
    net.send("absent", b"x", base=net.web.url.replace("//", "//bob:hidden@"))
    (entry,) = subscriber.await_aside(1)
    assert re.fullmatch(r"gave up at attempt \d: HTTP 404", entry["reason"])
    assert "hidden" not in json.dumps(entry) + subscriber.log()


def test_a_later_post_cancels_the_retry_of_an_earlier_one(net):
    subscriber = net.subscribe("--state", net.folder / "state")
    net.send("f", b"old")
    subscriber.await_log("will try again")
    net.send("f", sum="R,0")
    with closing(sqlite3.connect(net.folder / "state/state.db")) as state:
        net.settle()
        wait_until(lambda: not state.execute("SELECT * FROM retries").fetchall())
    assert not subscriber.set_aside()


def test_topics_and_patterns(net):
    names = ["maps/a.gif", "maps/b.txt", "maps/draft.gif", "text/c.gif"]
    write_files(net.www, {name: name.encode() for name in names})
    flags = "--state", net.folder / "state", "--reject", "draft", "--accept", r"\.gif$|^marker"
    net.subscribe(*flags, "--topic", "text.#").stop()
    net.subscribe(*flags, "--topic", "v02.post.maps.#", "--topic", "v02.post", "--jobs", 1)
    net.post()
    write_files(net.www, {"maps/last.gif": b"last"})
    net.post(paths=["maps/last.gif"])
    await_files(net.mirror, {"maps/a.gif": b"maps/a.gif", "maps/last.gif": b"last"})


def test_the_queue_outlives_the_subscriber_and_acks_follow_the_data(net):
    files = write_files(net.www, {"f": b"data"})
    subscriber = net.subscribe("--queue", net.exchange)
    subscriber.stop()
    net.web.hook = net.web.hang
    net.post()
    subscriber.start()
    wait_until(lambda: net.web.requests)
    subscriber.kill()
    wait_until(lambda: waiting(net, net.exchange) == 1)
    net.web.released.set()
    subscriber.start()
    await_files(net.mirror, files)
    subscriber.stop()
    assert waiting(net, net.exchange) == 0


def test_data_and_name_are_synced_before_the_ack(net):
    write_files(net.www, {"f": b"data"})
    trace = net.folder / "trace"
    strace = need_program("strace"), "-fyx", "-o", trace, "-e", "trace=fsync,sendto,/^rename"
    flags = *net.flags(), "--directory", net.mirror, "--state", net.folder / "state"
    net.own(Subscriber(net.folder / "log", *strace, BLOBIO, "subscribe", *flags)).await_log(
        "subscr"
    )
    net.post()
    ack = r"\x00\x3c\x00\x50"  # the class and method of basic.ack
    wait_until(lambda: ack in trace.read_text())
    steps = (r"fsync\(\d+<\S+\.part>", r'rename.*"f"', r"fsync\(\d+<\S+/mirror>", re.escape(ack))
    assert re.search(r"[\s\S]*".join(steps), trace.read_text())


def test_a_deleted_queue_is_made_again_and_state_is_not_shared(net):
    flags = "--queue", net.exchange, "--state", net.folder / "state", "--directory", net.mirror
    subscriber = net.subscribe(*flags)
    assert b"another subscriber" in cli("subscribe", *net.flags(), *flags, status=3).stderr
    with net.rabbit.channel() as channel:
        channel.queue_delete(net.exchange)
    subscriber.await_log("the broker is back")
    net.settle()


def test_a_queue_is_used_as_it_is_and_a_new_one_may_expire(net):
    with net.rabbit.channel() as channel:
        channel.queue_declare(net.exchange, durable=True, arguments={"x-queue-type": "quorum"})
    subscriber = net.subscribe("--queue", net.exchange, "--expire", "1h")
    net.settle()
    subscriber.stop()
    subscriber = net.subscribe("--queue", queue := net.exchange + ".new", "--expire", "1h")
    subscriber.stop()
    with net.rabbit.channel() as channel:  # which fails unless the arguments are the same
        channel.queue_declare(queue, durable=True, arguments={"x-expires": 3_600_000})
        channel.queue_delete(queue)
    subscriber.start().await_log("posts sent meanwhile are lost")


def test_each_state_has_a_queue_of_its_own(net):
    def queue_of(subscriber):
        return re.search(r"queue (q_ana\.\S+)", subscriber.log())[1]

    one, other = net.subscribe(), net.subscribe()
    first = queue_of(one)
    assert queue_of(other) != first == queue_of(one.restart())


def test_inline_content_needs_no_server_unless_it_is_wrong(net):
    write_files(net.www, {"wrong": b"calm"})
    net.subscribe()
    digest = {"method": "md5", "value": base64.b64encode(hashlib.md5(b"calm").digest()).decode()}
    contents = {
        "text": ("utf-8", "calm"),
        "binary": ("base64", "Y2FsbQ=="),
        "wrong": ("utf-8", "gale"),
    }
    for name, (encoding, value) in contents.items():
        post = {"pubTime": "20260101T000000", "baseUrl": net.web.url, "relPath": name, "size": 4}
        post |= {"identity": digest, "content": {"encoding": encoding, "value": value}}
        net.send_raw((json.dumps(post), None), topic="v03")
        await_files(net.mirror, {name: b"calm"})
        (net.mirror / name).unlink()  # or the next would be copied from it
    assert net.web.requests == [("wrong", None)]


def test_a_command_is_run_once_on_each_arrival_with_no_shell_and_outlasts_a_kill(net):
    script = """import os, sys, time
while not os.path.exists(sys.argv[1] + ".go"):
    print("waiting", flush=True)
    time.sleep(0.05)
print(ascii([sys.argv[2], open(sys.argv[2]).read()]), file=open(sys.argv[1], "a"))
sys.exit(7)"""
    ran, name = net.folder / "ran list", "-x; echo $(id) 'y'"
    subscriber = net.subscribe("--run", shlex.join([sys.executable, "-c", script, str(ran)]))
    write_files(net.www, {f"d/{name}": b"one"})
    net.post()
    subscriber.await_log("waiting").restart()
    write_files(net.folder, {"ran list.go": b""})
    subscriber.await_log("exited with status 7")
    (net.www / "d" / name).chmod(0o600)
    net.post()
    write_files(net.www, {f"d/{name}": b"two"})
    net.post()
    subscriber.await_log("exited with status 7", 2)
    path = str(net.mirror / "d" / name)
    assert ran.read_text().splitlines() == [ascii([path, "one"]), ascii([path, "two"])]


def test_memory_does_not_grow_with_a_file(net, server):
    write_files(net.www, {"big": (data := os.urandom(MIB) * 64)})
    subscribers = net.subscribe(), net.subscribe("--service", server.address)
    before = [peak_memory(each.process.pid) for each in subscribers]
    net.post("--sum", "d")
    wait_until((net.mirror / "big").exists)
    wait_until(blob_file(server.root, sha256(data)).exists)
    for subscriber, peak in zip(subscribers, before, strict=True):
        assert peak_memory(subscriber.process.pid) < peak + 24 * MIB


def test_no_post_reaches_outside_the_folder(net):
    outside = net.folder / "outside"
    precious = write_files(outside, {"victim": b"precious"})
    write_files(
        net.www, dict.fromkeys(["f", "victim", "door/victim"], b"evil") | {"m3": b"precious"}
    )
    net.mirror.mkdir()
    (net.mirror / "door").symlink_to(outside)
    (net.mirror / "victim").symlink_to(outside / "victim")
    subscriber = net.subscribe("--retry-for", 0)
    refused = [
        net.message("../outside/victim", b"evil"),
        net.message("../outside/victim", sum="R,0"),
        net.message("f", b"evil", rename="a/../../outside/"),
        net.message("door/victim", b"evil"),
        net.message("door/new", sum="m,0"),
        net.message("door/link", sum="L,0", link="victim"),
        net.message("link", sum="L,0", link=str(outside)),
        net.message("a/link", sum="L,0", link="../../outside"),
        net.message("a/link", sum="L,0", link="here/../../outside"),
        net.message(".", sum="R,0"),
    ]
    net.send_raw(
        *refused,
        net.message("door/victim", sum="R,0"),
        net.message("f", b"evil", rename=str(outside / "victim")),
        net.message("victim", b"evil"),
        net.message("f", sum="0,1", rename="m1", oldname="../outside/victim"),
        net.message("f", sum="0,2", rename="m2", oldname="door/victim"),
        net.message("m3", b"precious", oldname="/../outside/victim"),
        net.message("a/link", sum="L,0", link="../victim"),
    )
    assert len(subscriber.await_aside(len(refused))) == len(refused)
    wait_until(lambda: {"m1", "m2", "m3", "a/link"} <= set(files_in(net.mirror)))
    net.settle()
    assert files_in(outside) == precious and os.listdir(outside) == ["victim"]
    assert os.readlink(net.mirror / "a/link") == "../victim"


def test_malformed_posts_are_set_aside(net):
    files = write_files(net.www, {"good": b"good"})
    subscriber = net.subscribe("--queue", net.exchange, "--max-size", "1K")
    bad = [
        (b"", None),
        (b"\xff\xfe \xff \xff", {"sum": b"\xff"}),
        (b"two fields", None),
        (b"{" * 100_000, None),
        (b'{"pubTime": 1}', None),
        (b"x" * (5 * MIB), None),
        ("yesterday http://127.0.0.1:1/ f", None),
        (net.line("f", "http://127.0.0.1:99999/"), None),
        (net.line("f", "gopher://127.0.0.1/"), None),
        net.message("a\0b"),
        net.message("f", rename="../a\nblobio: forged"),
        net.message("f", parts={"a": [1]}),
        net.message("f", parts="1,2048,1,0,0"),
        net.message("f", sum="unheard-of,00"),
    ]
    net.send_raw(*bad, net.message("good", b"good", mode=[], mtime="never", flow=7))
    await_files(net.mirror, files)
    assert len(subscriber.await_aside(len(bad))) == len(bad)
    subscriber.stop()
    assert len(subscriber.log().splitlines()) == 1 + len(bad)
    assert waiting(net, net.exchange) == 0


def test_a_move_needs_no_download_and_removals_may_be_ignored(net):
    write_files(net.www, {"w/old name": b"data"})
    keeper = net.folder / "keeper"
    net.subscribe()
    net.subscribe("--directory", keeper, "--keep-removed")
    net.post()
    wait_until(lambda: files_in(net.mirror) and files_in(keeper))
    (net.www / "w/old name").unlink()
    net.send("w/sub/new", b"data", oldname="/data/w/old name")
    net.send("w/sub/newer", b"data", oldname="new")
    await_files(net.mirror, {"w/sub/newer": b"data"})
    net.send("w/sub/newer", sum="R,0")
    net.send("w/sub", sum="R,0")
    net.settle()
    assert os.listdir(net.mirror / "w") == []
    await_files(keeper, dict.fromkeys(["w/old name", "w/sub/new", "w/sub/newer"], b"data"))
    # The other two requests ask whether an old name is gone.
    assert sorted(name for name, _ in net.web.requests) == ["w/old name"] * 3 + ["w/sub/new"]


def test_another_file_system_below_the_folder(net, mount):
    mount("-t", "tmpfs", "tmpfs", net.mirror / "other")
    files = write_files(net.www, {"other/f": b"data"})
    net.subscribe()
    net.post()
    await_files(net.mirror, files)


@pytest.mark.parametrize("listen", ["127.0.0.1:0", "http://127.0.0.1:0"])
def test_files_become_blobs(net, serve, listen):
    server = serve("--prefork", 3, listen=[listen])
    files = write_files(net.www, {"small": b"small", "twin": b"small", "big": os.urandom(2 * MIB)})
    subscriber = net.subscribe("--service", server.address, "--retry-for", 0)
    net.post("--block-size", "1M")
    with server.connect() as blobs:
        wait_until(lambda: len(list(blobs.listing())) == 2)
    assert len(net.web.requests) == 3
    net.send("small", b"small", udig="sha:" + hashlib.sha1(b"small").hexdigest())
    net.send("small", b"small", udig=sha256(b"something else"))
    assert "the bytes to send are" in subscriber.await_aside(1)[0]["reason"]
    with server.connect() as blobs:
        wait_until(lambda: len(list(blobs.listing())) == 3)
        assert all(blobs.get(sha256(data)) == data for data in files.values())
        net.send("small", sum="R,0", udig=sha256(b"small"))
        wait_until(lambda: blobs.sizes([sha256(b"small")]) == [None])
