"""Reposts, reports, clusters and rings."""

import hashlib
import json
import os

import pytest
from support.harness import wait_until
from support.post_peers import USER
from support.post_rig import ON_RABBIT, await_files, files_in, md5, net_fixture, write_files  # noqa: F401

pytestmark = ON_RABBIT
NEXT_HOP = "http://next.example/files/"


def reposting(exchange, url=NEXT_HOP):
    return "--repost", "--post-exchange", exchange, "--post-base-url", url


def test_a_repost_names_our_copy_and_keeps_unknown_headers(net):
    write_files(net.www, {"f": b"data", "g": b"json", "big": b"0123456789"})
    tap = net.tap(onward := net.rabbit.new_exchange())
    net.subscribe(*reposting(onward), "--cluster", "relay", "--whole-reposts")
    unknown = {"flow": "x", "n": 7, "raw": b"\xff", "deep": {"a": [True]}, "to_clusters": "relay,z"}
    body, headers = net.message("f", b"data", rename="new/", **unknown)
    net.send_raw((body, headers))
    assert tap.posts(1) == [
        (
            "v02.post.new",
            [body.split()[0], NEXT_HOP, "new/f"],
            unknown | {"sum": md5(b"data"), "parts": "1,4,1,0,0", "from_cluster": "relay"},
        )
    ]
    v03 = {"pubTime": "20260101T000000", "baseUrl": net.web.url, "relPath": "g", "CC": 1}
    v03 |= {"identity": {"method": "cod", "value": "md5"}, "from_cluster": "far", "extra": [1]}
    net.send_raw((json.dumps(v03), None), topic="v03")
    expected = {"sum": md5(b"json"), "parts": "1,4,1,0,0", "from_cluster": "far", "extra": [1]}
    assert tap.posts(2)[1][2] == expected
    net.post("--block-size", 4, paths=["big"])
    whole = tap.posts(3)[2][2]
    assert whole["sum"] == "s," + hashlib.sha512(b"0123456789").hexdigest()
    assert whole["parts"] == "1,10,1,0,0"


def test_blocks_are_passed_on_before_their_file_is_whole(net):
    files = write_files(net.www, {"big": b"0123456789"})
    middle, last = net.new_web(net.mirror), net.folder / "last"
    tap = net.tap(onward := net.rabbit.new_exchange())
    net.subscribe(*reposting(onward, middle.url))
    net.subscribe("--directory", last, exchange=onward)
    net.web.hook = lambda web, _: web.headers["Range"] == "bytes=8-9" and net.web.hang()
    net.post("--block-size", 4)
    wait_until(lambda: len(list(last.glob(".blobio-*/*/*/*"))) == 2)
    assert files_in(net.mirror) == {}
    net.web.released.set()
    await_files(last, files)
    parts = [headers["parts"] for _, _, headers in tap.posts(4)]
    assert sorted(parts[:2]) + parts[2:] == ["i,4,3,0,0", "i,4,3,0,1", "i,4,3,2,2", "1,10,1,0,0"]
    assert len(middle.requests) == 3


def test_a_relay_winnows_without_downloading(net):
    tap = net.tap(onward := net.rabbit.new_exchange())
    relay = net.subscribe(
        "--no-download", "--repost", "--post-exchange", onward, "--reject", "junk"
    )
    other, late = "http://other.example/", net.message("f", b"overtaken")

    def block(number, base=None):
        return net.message("big", base=base, sum=md5(b"1234"), parts=f"i,4,2,0,{number}")

    posts = [
        (True, first := net.message("f", b"one", flow="kept")),
        (False, net.message("f", b"one", other)),
        (False, first),
        (False, late),
        (False, net.message("junk", b"x")),
        (True, net.message("f", b"two", other)),
        (True, net.message("g", b"two", oldname="/data/f")),
        (True, net.message("f", b"two")),
        (True, block(0)),
        (False, block(0, other)),
        (True, block(1, other)),
        (True, net.message("big", sum="R,0")),
        (False, net.message("big", base=other, sum="R,0")),
        (True, block(0)),
    ]
    net.send_raw(*(message for _, message in posts))
    expected = [message for is_news, message in posts if is_news]
    tap.posts(len(expected))
    relay.stop()
    relay.start()
    expected.append(net.message("last", b""))
    net.send_raw(net.message("f", b"two", other), expected[-1])
    assert [
        (" ".join(fields), headers) for _, fields, headers in tap.posts(len(expected))
    ] == expected
    assert net.web.requests == []


def test_clusters(net):
    addresses = {
        "ours": {"to_clusters": "x, here"},
        "all": {"to_clusters": "ALL"},
        "unaddressed": {},
        "behind": {"to_clusters": "inner"},
        "theirs": {"to_clusters": "x,y"},
        "echo": {"from_cluster": "here"},
    }
    write_files(net.www, {name: name.encode() for name in addresses})
    tap = net.tap(onward := net.rabbit.new_exchange())
    net.subscribe(*reposting(onward), "--cluster", "here", "--gateway-for", "inner", "--jobs", 1)
    net.send_raw(*(net.message(name, **addresses[name]) for name in reversed(addresses)))
    assert tap.paths(4) == ["behind", "unaddressed", "all", "ours"]
    assert len(files_in(net.mirror)) == 4


def test_reposts_wait_for_their_exchange_through_a_kill(net):
    files = write_files(net.www, {"f": b"data"})
    onward = net.exchange + ".onward"
    subscriber = net.subscribe(*reposting(onward))
    net.post()
    await_files(net.mirror, files)
    subscriber.await_log("reposts are kept").kill()
    with net.rabbit.channel() as channel:
        channel.exchange_declare(onward, "topic")
    tap = net.tap(onward)
    subscriber.start()
    assert tap.paths(1) == ["f"]


def test_reports_go_back(net):
    write_files(net.www, {"a/f": b"data"})
    tap = net.tap(reports := net.rabbit.new_exchange())
    net.subscribe("--report-exchange", reports, "--retry-for", 0)
    for count, (path, data) in enumerate([("a/f", b"data"), ("a/f", b"data"), ("a/g", b"")], 1):
        net.send(path, data, from_cluster="origin")
        topic, fields, headers = tap.posts(count)[-1]
        assert (topic, fields[1:3], fields[5]) == ("v02.report.a", [net.web.url, path], USER)
        assert headers["from_cluster"] == "origin" and float(fields[6]) >= 0
    assert [(fields[3], headers["message"]) for _, fields, headers in tap.posts()] == [
        ("201", "Downloaded"),
        ("304", "Not modified"),
        ("499", "gave up at attempt 1: HTTP 404"),
    ]


@pytest.mark.parametrize("method", ["s", "0"])
def test_a_ring_of_folders_converges_and_falls_silent(net, method):
    webs = [net.web, net.new_web(), net.new_web()]
    exchanges = [net.exchange, net.rabbit.new_exchange(), net.rabbit.new_exchange()]
    taps = [net.tap(exchange) for exchange in exchanges]
    subscribers = [
        net.subscribe(
            *("--directory", web.folder, "--queue", exchanges[at]),
            *reposting(exchanges[at], web.url),
            exchange=exchanges[at - 1],
        )
        for at, web in enumerate(webs)
    ]
    files = write_files(net.www, {f"f{number}": os.urandom(50) for number in range(10)})
    net.post("--sum", method)
    taps[0].posts(20)  # each has been all the way round
    net.send("f0", sum="R,0")
    del files["f0"]
    taps[0].posts(22)
    for web in webs:
        await_files(web.folder, files)
    # A last post that has been round proves that nothing is left in front of it.
    net.send("last", sum="m,0")
    wait_until(lambda: taps[0].paths().count("last") == 2)
    for subscriber in subscribers:
        subscriber.stop()
    assert [len(tap.posts()) for tap in taps] == [24, 12, 12]
