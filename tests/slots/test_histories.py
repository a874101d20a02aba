"""Eight clients share a slot while servers die, calls stall or get lost, and the grid grows."""

import collections
import functools
import itertools
import os
import random
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import rounds
from support.slot_grid import Farm
from support.slot_history import DONE, FAILED, UNKNOWN, Operation, check

from blobio import BlobioError, Unavailable, slots
from blobio.slots import keys, patience

pytestmark = pytest.mark.xdist_group("slot-histories")
CLIENTS, EACH, SERVERS = 8, 10, 6
# The format, k, n, and how many servers the grid starts with.
SHAPES = [("sdmf", 2, 3, 3), ("mdmf", 3, 10, 3), ("mdmf", 2, 5, 5), ("sdmf", 3, 4, 4)]
SHAPES += [("sdmf", 1, 3, 2), ("mdmf", 2, 3, 1)]
KINDS = ["modify"] * 4 + ["append"] * 2 + ["update", "read", "read", "read", "repair"]
heard = threading.local()


class Network:
    """Stands between one client and its servers. Calls that pass are real."""

    def __init__(self, dice):
        self.dice = dice
        self.cut = set()
        self.calls_left = None  # until the client dies
        self.in_flight = set()

    def connect(self, addresses):
        grid = slots.connect(addresses, timeout=20)
        for server in grid._servers:
            server._ask = self._meddled(server.name, server._ask)
        return grid

    def _meddled(self, name, ask):
        def meddle(verb, *rest):
            roll, is_write = self.dice.random(), verb == "slot-write"
            if is_write and self.calls_left is not None:
                self.calls_left -= 1
            if name in self.cut or (self.calls_left or 0) < 0 or roll < 0.01:
                raise Unavailable("the request was lost")
            self.in_flight.add(call := object())
            try:
                if roll < 0.12:  # the longer stalls outlast the client's patience
                    time.sleep(self.dice.choice([0.005, 0.02, 0.05, 0.4]))
                answer = ask(verb, *rest)
            finally:
                self.in_flight.discard(call)
            if is_write and roll > 0.97:
                raise Unavailable("the answer was lost")
            return answer

        return meddle


def attempt(slot, kind, token):
    """Return the contents that are now known to be the slot's, if any."""
    if kind == "read":
        return slot.read()
    if kind == "modify":
        return slot.modify(lambda old: old + token, attempts=6)
    if kind == "update":
        slot.update(new := slot.read() + token)
        return new
    if kind == "overwrite":
        slot.overwrite(token)
        return token
    slot.append(token) if kind == "append" else slot.repair()
    return b""


def record(clock, slot, kind, token):
    heard.warnings, began, contents = [], next(clock), b""
    token = "" if kind in ("read", "repair") else token
    try:
        contents = attempt(slot, kind, f"{token} ".encode())
        is_void = kind == "repair" or (kind == "read" and heard.warnings)
        outcome = FAILED if is_void else DONE
    except slots.OutcomeUnknown:
        outcome = UNKNOWN
    except BlobioError:
        outcome = FAILED
    return Operation(kind, token, began, next(clock), outcome, tuple(contents.decode().split()))


def run_round(farm, seed):
    dice, clock, addresses = random.Random(seed), itertools.count(), farm.addresses()
    format, k, n, size = SHAPES[seed % len(SHAPES)]
    kinds = KINDS + ["overwrite"] * (seed % 4 == 3)
    with slots.connect(addresses[:size]) as grid:
        cap = grid.create(b"first ", format=format, k=k, n=n).cap
    history = [Operation("create", "first", next(clock), next(clock), DONE, ("first",))]
    networks = [Network(random.Random(dice.random())) for _ in range(CLIENTS)]

    def client(number, dice):
        network, known = networks[number], size
        for turn in range(EACH):
            if dice.random() < 0.5:  # each hears of new servers in its own time
                known = size + (SERVERS - size) * len(history) // (CLIENTS * EACH)
            network.cut = set(dice.sample(addresses, dice.choice([0, 0, 0, 0, 1, 1, 3])))
            network.calls_left = dice.randrange(2 * known + 2) if dice.random() < 0.15 else None
            with network.connect(addresses[:known]) as grid:
                history.append(
                    record(clock, grid.open(cap), dice.choice(kinds), f"{number}.{turn}")
                )
            time.sleep(dice.uniform(0, 0.15))

    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(client, n, random.Random(dice.random())) for n in range(CLIENTS)]
        while not all(each.done() for each in clients):
            time.sleep(dice.uniform(0.5, 1.5))
            (victim := dice.choice(farm.servers)).kill()
            victim.start()
        for each in clients:
            each.result()
    while any(network.in_flight for network in networks):
        time.sleep(0.01)
    with slots.connect(addresses) as grid, pytest.MonkeyPatch.context() as patch:
        for name in ("READ", "WRITE", "IN_DOUBT", "SENDING", "WITH_NOTHING"):
            patch.setattr(patience, name, 30)
        assert grid.open(cap).repair().is_healthy, f"seed {seed}"
        history.append(record(clock, grid.open(cap), "read", ""))
    assert history[-1].outcome == DONE, f"seed {seed}: {heard.warnings}"
    return history


@pytest.mark.soak
@pytest.mark.timeout(0 if os.environ.get("BLOBIO_SOAK") else 300)
def test_no_acknowledged_write_is_lost_or_applied_twice(tmp_path, monkeypatch):
    # Impatient clients break in on each other all the time.
    waits = {"WRITE": 0.2, "IN_DOUBT": 0.2, "SENDING": 0.2, "WITH_NOTHING": 1, "LAST_CALLS": 0.02}
    for name, seconds in (waits | {"RIVAL_OF_WRITER": 0.15, "RIVAL_OF_READER": 0.1}).items():
        monkeypatch.setattr(patience, name, seconds)
    monkeypatch.setattr(keys.Signer, "load", functools.lru_cache(keys.Signer.load))  # it is slow
    counts, first = collections.Counter(), int(os.environ.get("BLOBIO_SEED", "0"))
    flags = "--prefork", CLIENTS, "--no-sync"
    with Farm(tmp_path, SERVERS, flags) as farm, warnings.catch_warnings():
        warnings.simplefilter("always", slots.SlotWarning)
        warnings.showwarning = lambda text, *_: vars(heard).setdefault("warnings", []).append(text)
        for seed in range(first, first + rounds(320, 20_000) // (CLIENTS * EACH)):
            history = run_round(farm, seed)
            counts.update(("write" if each.token else each.kind, each.outcome) for each in history)
            print(f"seed {seed}: {counts.total()} operations: {sorted(counts.items())}", flush=True)
            check(history)
    assert counts["write", DONE] > counts.total() / 20 and counts["read", DONE] > 10


def write(token, began, ended, outcome=DONE, contents="", kind="append"):
    return Operation(kind, token, began, ended, outcome, tuple(contents))


def read(began, contents):
    return Operation("read", "", began, began + 1, DONE, tuple(contents))


@pytest.mark.parametrize(
    ("fault", "history"),
    [
        ("lost", [write("b", 2, 3), read(4, "a")]),
        ("forked", [write("b", 2, 5, contents="ab"), write("c", 3, 4), read(6, "ac")]),
        ("applied twice", [write("b", 2, 3), read(4, "abb")]),
        ("said to have failed", [write("b", 2, 3, FAILED), read(4, "ab")]),
        ("went back", [write("b", 2, 3), read(4, "a"), read(6, "ab")]),
        ("went back", [write("b", 2, 3, UNKNOWN), read(4, "ab"), read(6, "a")]),
        ("across overwrites", [write("b", 2, 3, contents="b", kind="overwrite"), read(4, "a")]),
    ],
)
def test_the_check_finds_each_kind_of_fault(fault, history):
    with pytest.raises(AssertionError, match=fault):
        check([write("a", 0, 1, contents="a", kind="create"), *history])
