"""Spare workers leave a stream of small puts to those ahead of them, and come back when needed."""

import contextlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from support.harness import MIB, OK, need_program, sha, wait_until

from biod.process.scoreboard import CONNECTIONS, GROUPED, IS_WORKER, Scoreboard
from biod.requests import standby


def rests(monkeypatch, rank, periods, exit_after=None):
    """Count a worker's rests, with four on two cores. A period has each one's puts and gets."""
    board = Scoreboard(5)
    rows = [board.row(board.allot()) for _ in range(4)]
    periods, waits = iter(periods), []

    def pass_time():
        for row, (puts, gets) in zip(rows, next(periods, [(0, 0)] * 4), strict=True):
            row[IS_WORKER] = 1
            row[GROUPED] += puts
            row[CONNECTIONS] += puts + gets

    def poll(milliseconds):
        waits.append(milliseconds)
        pass_time()
        return len(waits) == exit_after

    monkeypatch.setattr(standby, "cores", lambda: 2)
    monkeypatch.setattr(standby.select, "poll", lambda: SimpleNamespace(poll=poll))
    worker = standby.Standby(SimpleNamespace(board=board, row_index=rank), ())
    pass_time()
    worker.rest_while_spare()
    return len(waits)


PUTS = [(9, 0), (9, 0), (1, 0), (0, 0)]


@pytest.mark.parametrize(
    ("rank", "last", "expected"),
    [
        (1, PUTS, 0),
        (2, PUTS, 0),
        (3, PUTS, 3),
        (4, PUTS, 3),
        (3, [(9, 1), (9, 1), (0, 0), (0, 0)], 3),
        (3, [(9, 0), (0, 0), (0, 0), (0, 0)], 2),
        (3, [(9, 9), (9, 9), (0, 0), (0, 0)], 2),
        (3, [(9, 0), (0, 0), (0, 0), (9, 0)], 2),
    ],
    ids=["first", "second", "third", "last", "few gets", "one stuck", "many gets", "one behind"],
)
def test_a_worker_rests_while_those_ahead_keep_up(monkeypatch, rank, last, expected):
    assert rests(monkeypatch, rank, [PUTS, PUTS, last]) == expected


def test_a_resting_worker_heeds_the_order_to_leave(monkeypatch):
    assert rests(monkeypatch, 3, [PUTS] * 100, exit_after=2) == 2


def test_a_stream_of_puts_goes_on_when_slow_clients_take_its_workers(serve):
    one_core = need_program("taskset"), "--cpu-list", min(os.sched_getaffinity(0))
    server = serve("--pack", "--prefork", 3, "--net-timeout", 600, under=one_core)
    large = server.put(os.urandom(20 * MIB))
    stored, is_over = [], threading.Event()

    def stream(client):
        for count in range(100_000):
            if is_over.is_set():
                return
            blob = b"%d %d" % (client, count)
            assert server.offer(blob) == OK
            stored.append(blob)

    def await_progress():
        goal = len(stored) + 100
        wait_until(lambda: len(stored) >= goal)

    with ThreadPoolExecutor(6) as pool, contextlib.ExitStack() as stalled:
        streams = [pool.submit(stream, client) for client in range(6)]
        try:
            await_progress()
            for _ in range(2):
                sock = stalled.enter_context(server.begin())
                sock.sendall(f"get {large}\n".encode())
                assert sock.recv(len(OK)) == OK
                await_progress()
        finally:
            is_over.set()
    assert [stream.result() for stream in streams] == [None] * 6
    with server.connect() as client:
        assert list(client.get_many(map(sha, stored))) == stored
