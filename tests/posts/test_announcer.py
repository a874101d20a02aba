"""`biod --announce`."""

import hashlib
import os
import signal
import socket
import threading

import psutil
import pytest
from support.harness import (
    BIOD,
    MIB,
    OK,
    blob_file,
    free_port,
    is_gone,
    read,
    run,
    sha,
    sha256,
    title_of,
    wait_until,
)
from support.post_peers import PASSWORD
from support.post_rig import ON_RABBIT, net_fixture  # noqa: F401

import blobio
from blobio.root import Root
from blobio.tenure import PRIVATE

pytestmark = ON_RABBIT
LISTEN = ("127.0.0.1:0", "http://127.0.0.1:0")


@pytest.fixture
def announce(net, serve):
    def start(*flags, exchange=None, listen=LISTEN, **options):
        posting = "--announce", net.rabbit.url, "--exchange", exchange or net.exchange
        return serve(*posting, *flags, listen=listen, **options)

    return start


def changes(tap, count):
    return [(headers["sum"][0], headers["udig"]) for _, _, headers in tap.posts(count)]


def udigs_in(server):
    with server.connect() as blobs:
        return {udig for udig, _ in blobs.listing()}


def test_new_blobs_and_takes_are_posted_once(net, announce, model, tmp_path):
    tap = net.tap()
    server = announce(*model, listen=[*LISTEN, "bio4:127.0.0.1:0"])
    big = os.urandom(2 * MIB)
    first = server.put(big, sha256(big))
    ((topic, fields, headers),) = tap.posts(1)
    assert (topic, fields[1:]) == ("v02.post.blobs", [server.addresses[1] + "/", f"blobs/{first}"])
    assert headers["sum"] == "s," + hashlib.sha512(big).hexdigest()
    assert (headers["parts"], headers["udig"]) == (f"1,{2 * MIB},1,0,0", first)

    server.put(big, first)
    assert server.offer(b"wrong", sha256(b"x") + "0") != b"ok\n"
    (tmp_path / "gift").write_bytes(b"gift")
    with server.connect() as blobs, blobio.connect(server.addresses[1]) as gateway:
        given, uploaded = blobs.give(tmp_path / "gift"), gateway.put(b"by HTTP")
        tap.posts(3)
        staged = server.wires[2].put(b"two-stage")
        tap.posts(4)
        server.take(b"two-stage", b"no\n")
        blobs.take(given, tmp_path / "gift")
        tap.posts(5)
        blobs.put(b"gift")
    posted = changes(tap, 6)
    assert sorted(posted[1:3]) == sorted([("s", given), ("s", uploaded)])
    assert posted[3:] == [("s", staged), ("R", given), ("s", given)]
    titles = [title_of(each) for each in (psutil.Process(server.pid), *server.children())]
    assert PASSWORD not in server.log() + "".join(titles)


def test_a_blob_stored_without_a_record_is_posted_when_its_put_is_retried(net, announce, tmp_path):
    tap, server = net.tap(), announce()
    first = server.put(b"first")
    tap.posts(1)
    orphan = blob_file(server.root, sha256(b"orphan"))  # as a worker killed in mid-put leaves it
    orphan.parent.mkdir(parents=True)
    orphan.write_bytes(b"orphan")
    server.cli("put", "-", input=b"orphan")
    assert changes(tap, 2) == [("s", first), ("s", sha256(b"orphan"))]


def test_the_cursor_follows_wraps_and_rolls_made_while_it_was_away(net, announce, root):
    tap = net.tap()
    server = announce("--announce-url", "https://public.example/store")
    expected = [server.put(b"before")]
    assert tap.posts(1)[0][1][1] == "https://public.example/store/"
    server.stop()
    with blobio.connect(f"fs:{root}") as blobs:
        for number in range(4):
            expected.append(blobs.put(b"%d" % number))
            wrap_set = blobs.wrap()
            if number < 2:
                blobs.roll(wrap_set)
        blob_file(root, wrap_set).unlink()  # the last set is gone, but its log is not rolled
    server.start()
    expected.append(server.put(b"after"))
    wait_until(lambda: ("s", expected[-1]) in changes(tap, 0))
    # A stop that comes before the broker's confirmation repeats the first post.
    assert [udig for _, udig in changes(tap, 0)] in (expected, expected[:1] + expected)
    assert "error" not in server.log()


def test_a_take_and_a_put_in_one_backlog_are_posted_in_order(net, announce, root, tmp_path):
    with blobio.connect(f"fs:{root}") as blobs:
        blobs.take(udig := blobs.put(b"again"), tmp_path / "taken")
        blobs.put(b"again")
    tap = net.tap()
    announce()
    assert changes(tap, 3) == [("s", udig), ("R", udig), ("s", udig)]
    times = [fields[0] for _, fields, _ in tap.posts()]
    assert times == sorted(times)


@pytest.mark.parametrize("storage", [(), ("--pack",)], ids=["files", "packs"])
def test_a_blob_whose_record_died_with_the_server_is_posted(net, announce, root, storage):
    tap = net.tap()
    server = announce(*storage, "--public-url", "https://public.example/store")
    first = server.put(b"recorded")
    tap.posts(1)
    server.wrap()
    with server.begin_upload("give", sha(b"gift")) as giver:
        giver.sendall(b"gift")
        assert read(giver, 3) == OK
        server.kill()
    assert "give" not in [record.verb for record in server.records()]
    Root(str(root)).store.put("sha256", [b"a space's own"], PRIVATE)
    server.start()
    last = server.put(b"last")
    wait_until(lambda: ("s", last) in changes(tap, 0))
    assert {udig for _, udig in changes(tap, 0)} == {first, sha(b"gift"), last}
    assert {fields[1] for _, fields, _ in tap.posts()} == {"https://public.example/store/"}


def test_a_blob_that_a_crash_lost_without_a_record_is_named(net, announce):
    tap, server = net.tap(), announce()
    lost = server.put(b"lost")
    tap.posts(1)
    kept = server.put(b"kept")  # once it is out, the first is settled
    tap.posts(2)
    server.kill()
    blob_file(server.root, lost).unlink()
    server.start()
    server.await_log(f"{lost} is gone")
    assert kept not in server.log() and ("R", lost) not in changes(tap, 0)


def test_a_lost_log_costs_no_blob(net, announce, root):
    tap = net.tap()
    server = announce()
    server.put(b"before")
    tap.posts(1)
    server.stop()
    with blobio.connect(f"fs:{root}") as blobs:
        udig = blobs.put(b"in the lost log")
        blobs.roll(wrap_set := blobs.wrap())
        blob_file(root, blobs.get(wrap_set).decode().strip()).unlink()
    server.start()
    wait_until(lambda: ("s", udig) in changes(tap, 0))
    assert "announcing every blob" in server.log()


def test_a_silent_broker_delays_no_put_and_no_stop_and_loses_no_post(net, serve, root, tmp_path):
    tap = net.tap()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        (root / "etc").mkdir(parents=True)
        url = f"amqp://ana:{PASSWORD}@127.0.0.1:{silent.getsockname()[1]}"
        (root / "etc/biod.toml").write_text(f'announce = "{url}"')
        server = serve("--exchange", net.exchange, listen=LISTEN)
        with server.connect() as blobs:
            udigs = blobs.put_many(b"%d" % number for number in range(50))
            blobs.roll(blobs.wrap())
        server.stop()
        assert "killed" not in server.log() and PASSWORD not in server.log()
        server.start()
        old = server.helper("announcer")
        server.configure(f'announce = "{net.rabbit.url}"')
        assert server.reload()
        assert [udig for _, udig in changes(tap, 50)] == udigs
        wait_until(lambda: is_gone(old))


def test_posts_wait_for_their_exchange(net, announce):
    server = announce(exchange=net.exchange + "2")
    udig = server.put(b"blob")
    server.await_log("no exchange")
    with net.rabbit.channel() as channel:
        announcer = server.helper("announcer")
        announcer.suspend()
        channel.exchange_declare(net.exchange + "2", "topic", durable=True)
        tap = net.tap(net.exchange + "2")
        announcer.resume()
    assert changes(tap, 1) == [("s", udig)]


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--exchange x", "without announce"),
        ("--announce amqp://127.0.0.1:1", "announce-url"),
        (f"--announce http://a:{PASSWORD}@127.0.0.1:1", "a broker is"),
        ("--announce amqp://127.0.0.1:1 --announce-url nowhere", "not a base URL"),
        ("--announce amqp://127.0.0.1:1 --announce-url http://h --brr-mask 01", "brr-mask"),
    ],
)
def test_bad_settings(root, flags, complaint):
    error = run(BIOD, "--root", root, "--check-config", *flags.split(), status=2).stderr.decode()
    assert complaint in error and PASSWORD not in error


def test_a_ring_of_three_servers_converges_and_falls_silent(net, announce, tmp_path):
    exchanges = [net.rabbit.new_exchange() for _ in range(3)]
    taps = [net.tap(exchange) for exchange in exchanges]
    servers = [announce("--declare-exchange", exchange=x, root=tmp_path / x) for x in exchanges]
    _, follower, _ = (
        net.subscribe("--service", server.address, exchange=exchanges[at - 1])
        for at, server in enumerate(servers)
    )
    udigs = {servers[number % 3].put(b"%d" % number) for number in range(30)}
    for tap in taps:
        tap.posts(30)
    with servers[1].connect() as blobs:
        blobs.take(udigs.pop(), tmp_path / "taken")
    for tap in taps:
        tap.posts(31)
    for lap in range(2):  # anything still circling would be counted before these are
        udigs.add(servers[lap].put(b"lap %d" % lap))
        assert [len(tap.posts(32 + lap)) for tap in taps] == [32 + lap] * 3
    assert [udigs_in(server) for server in servers] == [udigs] * 3

    # A take and a put of one blob must not chase each other round the ring.
    follower.process.send_signal(signal.SIGSTOP)
    with servers[0].connect() as blobs:
        blobs.take(sha(b"lap 0"), tmp_path / "taken")
    servers[0].put(b"lap 0")
    taps[0].posts(35)
    follower.process.send_signal(signal.SIGCONT)
    with servers[0].connect() as blobs:  # this removal is obeyed no sooner than that one would be
        blobs.take(sha(b"lap 1"), tmp_path / "taken")
    taps[2].posts(34)
    assert changes(taps[1], 0)[33:] == [("R", sha(b"lap 1"))]
    assert [udigs_in(server) for server in servers] == [udigs - {sha(b"lap 1")}] * 3


def test_killing_everything_mid_stream_loses_none_of_2000_blobs(net, announce, serve, tmp_path):
    source = announce("--prefork", 4, listen=["127.0.0.1:0", f"http://127.0.0.1:{free_port()}"])
    copy = serve("--prefork", 8, root=tmp_path / "copy")
    subscriber = net.subscribe("--service", copy.address)
    blobs = [os.urandom(1000) for _ in range(2000)]

    def kill_broker():
        net.rabbit.server.kill()
        net.rabbit.server.start()

    def kill_server():
        source.kill()
        source.start()

    def kill_announcer():
        source.helper("announcer").send_signal(signal.SIGKILL)

    def put(batch):
        with source.connect() as client:
            for start in range(0, len(batch), 10):
                client.put_many(batch[start : start + 10])
            client.roll(client.wrap())

    kills = [kill_announcer, subscriber.restart, kill_server, kill_broker, kill_announcer]
    for number, kill in enumerate(kills):
        batch = blobs[number * 400 :][:400]
        putter = threading.Thread(target=put, args=(batch,))
        putter.start()
        if number <= kills.index(kill_broker):  # strike once this batch is on its way
            wait_until(blob_file(copy.root, sha256(batch[0])).exists)
        if kill is kill_server:  # which would fail the puts themselves
            putter.join()
        kill()
        putter.join()
    net.rabbit.await_ready()
    udigs = set(map(sha256, blobs))
    wait_until(lambda: udigs_in(copy) == udigs, "all the blobs", 90)
    assert subscriber.set_aside() == []
