"""Mirroring small files, beside Sarracenia's own subscriber."""

import os
import time
from functools import partial

from support.harness import BLOBIO, blob_file, cli, free_port, wait_until
from support.post_peers import Daemon, Rabbit, Sr3

from bench.core import POOL
from bench.rig import random_blobs, timed

FILES, SIZE, FOLDERS = 5000, 4096, 10


def _count(mirror):
    folders = (mirror / f"d{number}" for number in range(FOLDERS))
    return sum(len(os.listdir(folder)) for folder in folders if folder.exists())


def _drain_rate(rig, rabbit, url, www, subscribe):
    """Time one subscriber over a full queue, from its first file to its last."""
    folder, exchange = rig.new_folder("mirror"), rabbit.new_exchange()
    mirror = folder / "files"
    subscriber = subscribe(folder, mirror, exchange)  # which makes its queue
    subscriber.kill()
    posting = "--broker", rabbit.url, "--exchange", exchange, "--base-url", url, "--base-dir", www
    cli("post", www, *posting)
    os.sync()
    subscriber.start()
    try:
        # Whatever has come by now is left out of both the count and the time.
        early = wait_until(lambda: _count(mirror), "the first file")
        start = time.perf_counter()
        while (left := FILES - _count(mirror)) > 0:
            assert time.perf_counter() < start + 300, subscriber.log()
            time.sleep(0.1 if left > 1000 else 0.02)
        seconds = time.perf_counter() - start
        last = f"d{(FILES - 1) % FOLDERS}/f{FILES - 1}"
        wait_until(lambda: (mirror / last).read_bytes() == (www / last).read_bytes())
    finally:
        subscriber.kill()
    for path in www.glob("*/*"):
        assert (mirror / path.relative_to(www)).read_bytes() == path.read_bytes()
    return (FILES - early) / seconds


def posts(rig):
    """4 KiB files from one nginx, announced through one RabbitMQ."""
    rabbit = Rabbit(rig.new_folder("rabbit"))
    rig.callback(rabbit.close)
    url, www = rig.nginx()
    for number, data in enumerate(random_blobs(FILES, SIZE)):
        path = www / f"d{number % FOLDERS}/f{number}"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(data)
    rabbit.await_ready()

    def ours(folder, mirror, exchange):
        flags = "--exchange", exchange, "--directory", mirror, "--state", folder / "state"
        command = BLOBIO, "subscribe", "--broker", rabbit.url, *flags
        return Daemon(folder / "log", *command).await_log("subscribed")

    def theirs(folder, mirror, exchange):
        return Sr3(folder, rabbit, exchange).subscribe(mirror)

    race = rig.race(
        "4 KiB files mirrored by one subscriber",
        "/s",
        {
            "blobio subscribe": lambda: _drain_rate(rig, rabbit, url, www, ours),
            "sr3 subscribe": lambda: _drain_rate(rig, rabbit, url, www, theirs),
        },
    )
    race.compare("blobio subscribe", "sr3 subscribe", 7)
    _announcing(rig, rabbit)


def _announcing(rig, rabbit):
    """How soon a put is mirrored, and what a dead broker costs it."""
    exchange, folder = rabbit.new_exchange(), rig.new_folder("follower")
    listen = "127.0.0.1:0", "http://127.0.0.1:0"
    source = rig.biod(*POOL, "--announce", rabbit.url, "--exchange", exchange, listen=listen)
    copy = rig.biod(*POOL)
    flags = "--exchange", exchange, "--service", copy.address, "--state", folder / "state"
    follower = Daemon(folder / "log", BLOBIO, "subscribe", "--broker", rabbit.url, *flags)
    rig.callback(follower.kill)
    follower.await_log("subscribed")

    def delay():
        mirrored = blob_file(copy.root, source.put(os.urandom(SIZE)))
        return 1000 * timed(lambda: wait_until(mirrored.exists))

    rig.race("From a put to its copy on another server (target: 1 s)", "ms", {"delay": delay}, 50)

    def put_rate(server):
        return 2000 / rig.replay(server.address, "put", random_blobs(2000, SIZE), 8)

    dead = rig.biod(*POOL, "--announce", f"amqp://127.0.0.1:{free_port()}", listen=listen)
    servers = {"dead broker": dead, "no announcer": copy}
    race = rig.race("4 KiB put", "/s", {name: partial(put_rate, s) for name, s in servers.items()})
    race.compare("dead broker", "no announcer")


SUITES = (posts,)
