"""A server killed, or failed by its disk, at each step of a write."""

import contextlib
import os
import re
import socket
import subprocess
from types import SimpleNamespace

import pytest
from support.harness import BIOD, clean_environment, need_program
from support.slot_wire import Slots, lease, leases_in, write

from blobio.slots.caps import to_base32

OLD = {0: b"a" * 3000, 1: b"b" * 3000, 2: b"c"}
CHANGES = {
    "edit": (
        [write(0, 10, b"X" * 10), b"copy 0 5 3000 10\n", write(0, 4000, b"Y")],
        OLD | {0: b"a" * 10 + b"X" * 10 + b"a" * 2990 + bytes(990) + b"Y"},
    ),
    "replace": ([b"replace 0\n", write(0, 0, b"new")], OLD | {0: b"new"}),
    "several": (
        [
            b"replace 0\n",
            write(0, 0, b"n"),
            write(1, 0, b"B"),
            b"truncate 2 0\n",
            write(3, 0, b"d"),
        ],
        {0: b"n", 1: b"B" + b"b" * 2999, 3: b"d"},
    ),
}


def prepared(server):
    slot = Slots(server, to_base32(os.urandom(16)))
    slot.store(*(write(number, 0, data) for number, data in OLD.items()))
    for seed in range(5):
        slot.ask("slot-lease", slot.index, body=lease(seed))
    return slot


def traced_write(slot, root, steps, *options):
    """Write through a second server on the root. Return its answer, or None if it died."""
    (root / "log").mkdir(exist_ok=True)  # or making it would be the first sync
    ours, theirs = socket.socketpair()
    command = [need_program("strace"), *options, BIOD, "--root", root, "--inetd"]
    environment = clean_environment(PYTHONDONTWRITEBYTECODE=1)
    with theirs:
        process = subprocess.Popen(command, stdin=theirs, stdout=theirs, env=environment)

    def begin(hello):
        ours.sendall(f"{hello}\n".encode())
        return ours

    with (
        process,
        ours,
        contextlib.suppress(ValueError, ConnectionError),  # it may die even as it starts
        Slots(SimpleNamespace(root=root, begin=begin), slot.index) as doomed,
    ):
        return doomed.writev(*steps)
    return None


@pytest.mark.parametrize(
    ("change", "calls", "fault"),
    [
        ("edit", ("lseek", "fsync", "/^unlink"), "signal=KILL"),
        ("replace", ("fsync",), "signal=KILL"),
        ("several", ("/^rename", "/^unlink", "fsync"), "signal=KILL"),
        ("edit", ("fsync",), "error=EIO"),
    ],
)
def test_a_write_cut_short_at_any_step_is_all_or_nothing(server, change, calls, fault):
    steps, new = CHANGES[change]
    outcomes = []
    for call in calls:
        for when in range(1, 60):
            with prepared(server) as slot:
                leases = leases_in(slot.folder / "0")
                only = ["-P", slot.folder / "0"] if call == "lseek" else []  # one for each write
                inject = ["-e", f"trace={call}", "-e", f"inject={call}:{fault}:when={when}"]
                answer = traced_write(slot, server.root, steps, "-o", os.devnull, *only, *inject)
                found = slot.contents()
                assert found == new if answer == (True, []) else found in (OLD, new)
                slot.store(write(0, 5000, b"z"))
                assert leases_in(slot.folder / "0") == leases
                assert sorted(os.listdir(slot.folder)) == sorted(map(str, found))
            if answer == (True, []):
                break
            outcomes.append(found)
        assert 1 < when < 59
    assert OLD in outcomes and new in outcomes


@pytest.mark.parametrize(
    ("change", "order"),
    [
        ("edit", ["sync tmp", "rename", "sync bucket", "write share", "sync share", "answer"]),
        ("replace", ["sync tmp", "rename", "sync bucket", "answer"]),
    ],
)
def test_a_write_is_durable_before_its_answer(server, tmp_path, change, order):
    with prepared(server) as slot:
        options = "-y", "-o", tmp_path / "trace", "-e", "trace=fsync,write,sendto,/^rename"
        assert traced_write(slot, server.root, CHANGES[change][0], *options) == (True, [])
    patterns = {
        "sync tmp": r"fsync.*/data/tmp/",
        "rename": r"rename.*/data/shares/",
        "sync bucket": rf"fsync.*{slot.index}>",
        "write share": rf"write.*{slot.index}/0>",
        "sync share": rf"fsync.*{slot.index}/0>",
        "answer": r".*accepted",
    }
    seen = []
    for line in (tmp_path / "trace").read_text().splitlines():
        names = [name for name, pattern in patterns.items() if re.match(pattern, line)]
        seen += names if names != seen[-1:] else []
    assert seen == order
