"""kill -9 at random moments under mixed load. `make soak` runs the long form."""

import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support.harness import (
    MIB,
    OK,
    assert_one_chain,
    free_port,
    is_gone,
    parse_records,
    read,
    rounds,
    sha,
    wait_until,
)

import blobio

KILLS = rounds(20, 250)  # in each process model and kind of storage


class Load:
    def __init__(self, server):
        self.server = server
        self.acknowledged = set()
        self.wraps = []
        self.is_done = threading.Event()

    def run(self, seed):
        dice = random.Random(seed)
        actions = [self.put] * 8 + [self.put_many, self.put_and_take] * 4 + [self.wrap]
        while not self.is_done.is_set():
            try:
                dice.choice(actions)(dice)
            except (OSError, blobio.Unavailable):
                self.is_done.wait(0.01)

    def put(self, dice):
        blob = dice.randbytes(dice.choice([20, 5000] * 20 + [MIB + 99]))
        if self.server.offer(blob) == OK:
            self.acknowledged.add(sha(blob))

    def put_many(self, dice):
        with self.server.connect(algorithm="sha") as blobs:
            self.acknowledged.update(blobs.put_many(dice.randbytes(99) for _ in range(12)))

    def put_and_take(self, dice):
        """Whatever becomes of the take, a put acknowledged during it must last."""
        blob = dice.randbytes(dice.choice([30, 60_000]))  # enough waste for compaction
        self.server.offer(blob)
        with self.server.begin(f"take {sha(blob)}") as take:
            if read(take, 3 + len(blob)) == OK + blob:
                if dice.random() < 0.5 and self.server.offer(blob) == OK:
                    self.acknowledged.add(sha(blob))
                take.sendall(OK)
                read(take)

    def wrap(self, _):
        if (reply := self.server.ask("wrap")).startswith(OK):
            self.wraps.append(reply[3:-1].decode())


def kill(server, victim, dice):
    if victim == "all":
        server.kill()
        server.start()
    elif victim == "master":
        family = server.children()
        server.process.kill()
        server.process.wait()
        server.start()  # at once, as a supervisor would
        wait_until(lambda: all(map(is_gone, family)), "the old master's children")
    else:
        with contextlib.suppress(psutil.NoSuchProcess):
            dice.choice(wait_until(lambda: server.children(victim))).kill()


@pytest.mark.soak
@pytest.mark.parametrize("storage", [(), ("--pack",)], ids=["tree", "packs"])
def test_random_kills_lose_nothing_acknowledged(serve, model, storage):
    server = serve(*model, *storage, listen=[f"127.0.0.1:{free_port()}"])
    load, dice = Load(server), random.Random(1797)
    with ThreadPoolExecutor(4) as pool:
        clients = [pool.submit(load.run, seed) for seed in range(4)]
        try:
            for number in range(KILLS):
                goal = len(load.acknowledged) + dice.randint(1, 30)
                wait_until(lambda: len(load.acknowledged) >= goal, "service to go on")  # noqa: B023
                time.sleep(dice.random() / 100)  # the random moment
                kill(
                    server, ["worker", "brr-logger", "all", "arborist", "master"][number % 5], dice
                )
        finally:
            load.is_done.set()
        for client in clients:
            client.result()
    server.kill()
    server.start()

    assert server.scratch() == [] and not (server.root / "data/quarantine").exists()
    stored = {f"sha:{path.name}": path for path in server.root.glob("data/sha/*/*")}
    with server.connect() as client:
        listed = [udig for udig, _ in client.listing()]
        assert load.acknowledged <= set(listed) and all(map(client.eat, listed))
    assert [udig for udig, path in stored.items() if sha(path.read_bytes()) != udig] == []
    logs = server.wrap()[1]
    assert_one_chain(server.get, logs)
    assert set(load.wraps) <= {r.udig for log in logs for r in parse_records(server.get(log))[:1]}
    print(f"\n{KILLS} kills, {len(load.acknowledged)} blobs, {len(logs)} logs")
