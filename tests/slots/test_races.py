"""Writers that race, and writers that die."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import run
from support.slot_grid import SEGMENT, farm, heard_warnings, marks, no_live_rivals  # noqa: F401

from blobio import slots
from blobio.slots import turn

# ruff: noqa: F811
pytestmark = marks("slot-races")

COUNTER = """
import sys
from blobio import slots
from blobio.slots import patience

patience.WRITE = patience.RIVAL_OF_WRITER = 30  # on a busy machine, slow is not dead
with slots.connect(sys.argv[1]) as grid:
    slot = grid.open(sys.argv[2])
    for _ in range(50):
        slot.modify(lambda old: b"%d" % (int(old) + 1))
"""

DOOMED = """
import os, signal, sys, threading
from blobio import slots
from blobio.slots.server import Server

write, turn, left = Server.write, threading.Lock(), 10 + int(sys.argv[3])  # the promises come first

def write_then_die(*arguments):
    global left
    with turn:
        answer = write(*arguments)
        if not (left := left - 1):
            os.kill(os.getpid(), signal.SIGKILL)
        return answer

Server.write = write_then_die
slot = slots.connect(sys.argv[1]).open(sys.argv[2])
slot.edit(0, b"new") if sys.argv[4] == "edit" else slot.overwrite(b"new" + slot.read(3))
"""


def test_two_processes_count_to_a_hundred(farm):
    slot = farm.connect().create(b"0")
    command = [sys.executable, "-c", COUNTER, ",".join(farm.addresses()), str(slot.cap)]
    with subprocess.Popen(command) as one, subprocess.Popen(command) as other:
        assert (one.wait(), other.wait()) == (0, 0)
    assert slot.read() == b"100" and slot.check().is_recoverable


@pytest.mark.parametrize("how", ["overwrite", "edit"])
@pytest.mark.parametrize("written", [2, 3, 8])
def test_a_writer_killed_midway_leaves_a_whole_version(farm, how, written, no_live_rivals):
    rest = os.urandom(2 * SEGMENT)
    slot = farm.connect().create(b"old" + rest, format="mdmf")
    grid = ",".join(farm.addresses())
    run(sys.executable, "-c", DOOMED, grid, slot.cap, written, how, status=-signal.SIGKILL)
    survivor = (b"new" if written >= 3 else b"old") + rest
    with heard_warnings() as warned:
        assert slot.modify(lambda old: old + b"!") == survivor + b"!"
    assert bool(warned) == (written < 3) and slot.check().is_healthy


def race(monkeypatch, writes):
    """Hold each writer until all have surveyed. Return each one's error, or None."""
    barrier, original, held = threading.Barrier(len(writes)), turn.Turn.promise, set()

    def run_together(self, *arguments):
        if threading.get_ident() not in held:
            held.add(threading.get_ident())
            barrier.wait(30)
        original(self, *arguments)

    with monkeypatch.context() as patch, ThreadPoolExecutor(len(writes)) as pool:
        patch.setattr(turn.Turn, "promise", run_together)
        return [future.exception() for future in [pool.submit(write) for write in writes]]


@pytest.mark.parametrize("size", [10, 4 << 20])
def test_of_six_racing_writers_one_wins_and_five_are_told(farm, monkeypatch, size):
    slot = farm.connect().create(bytes(size), format="mdmf")
    texts = [bytes([number]) * size for number in range(1, 7)]
    writes = [lambda text=text: farm.connect().open(slot.cap).overwrite(text) for text in texts[:3]]
    writes += [lambda text=text: farm.connect().open(slot.cap).edit(0, text) for text in texts[3:]]
    errors = race(monkeypatch, writes)
    assert sum(isinstance(error, slots.UncoordinatedWrite) for error in errors) == 5
    assert slot.read() == texts[errors.index(None)] and slot.check().is_healthy


@pytest.mark.parametrize("how", ["overwrite", "edit"])
def test_writers_that_see_different_servers_do_not_both_win(farm, monkeypatch, how):
    rest = os.urandom(9 * SEGMENT)
    slot = farm.connect().create(b"0" + rest)
    holders = farm.holders(slot.cap)

    def write(text, down):
        handle = farm.connect(down).open(slot.cap)
        return handle.edit(0, text) if how == "edit" else handle.overwrite(text + rest)

    with heard_warnings():
        writes = [lambda: write(b"A", holders[:1]), lambda: write(b"B", holders[1:2])]
        errors = race(monkeypatch, writes)
    assert any(errors) and all(isinstance(e, slots.UncoordinatedWrite) for e in errors if e)
    assert slot.read() == (b"0" if all(errors) else b"B" if errors[0] else b"A") + rest


def test_threads_that_share_a_handle_take_turns(farm):
    slot = farm.connect().create(format="mdmf")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(slot.append, [bytes([byte]) for byte in range(12)]))
    assert sorted(slot.read()) == list(range(12))
