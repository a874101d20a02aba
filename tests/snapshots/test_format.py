"""The format and its reader, with no disk or server."""

import contextlib
import os
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.snapshot_nodes import Blobs

from blobio import NotFound, UsageError
from blobio.nodes import format_node
from blobio.snapshots import BadSnapshot, Snapshot
from blobio.snapshots.format import MAX_DEPTH

NAMES = (
    st.binary(min_size=1, max_size=6)
    .map(os.fsdecode)
    .filter(lambda name: name not in (".", "..") and not {"/", "\0"} & set(name))
)
TREES = st.dictionaries(
    NAMES,
    st.recursive(
        st.binary(max_size=9) | NAMES, lambda below: st.dictionaries(NAMES, below), max_leaves=9
    ),
    max_size=4,
)


def read_back(snapshot, entry):
    if entry.kind == "folder":
        return {each.name: read_back(snapshot, each) for each in snapshot.entries(entry)}
    return b"".join(snapshot.read(entry)) if entry.kind == "file" else entry.target


@given(TREES)
def test_any_tree_reads_back(tree):
    snapshot = Blobs().snapshot(tree)
    assert read_back(snapshot, snapshot.top) == tree
    walked = list(snapshot.walk())
    assert len(walked) == snapshot.top.entries
    assert all(snapshot.lookup(path) == entry for path, entry in walked)


def test_a_huge_folder_is_split_and_a_change_stays_small():
    blobs, tree = Blobs(), {f"{n:06}": b"" for n in range(0, 40_000, 2)}
    snapshot = blobs.snapshot(tree)
    assert [entry.name for entry in snapshot.entries(snapshot.top)] == list(tree)
    assert next(snapshot.entries(snapshot.top, after="020000")).name == "020002"
    for number in random.Random(0).sample(range(40_000), 60):
        with pytest.raises(NotFound) if number % 2 else contextlib.nullcontext():
            assert snapshot.lookup(f"{number:06}").name == f"{number:06}"
    before = len(blobs)
    blobs.snapshot(tree | {"000101": b""})
    assert before > 40 and len(blobs) - before <= 4


def test_every_range_of_a_long_file():
    dice, blobs = random.Random(0), Blobs()
    parts = [dice.randbytes(4096) if n % 7 else 5000 for n in range(1500)] + [b"end"]
    whole = b"".join(bytes(part) for part in parts)
    snapshot = blobs.snapshot({"f": parts})
    file = snapshot.lookup("f")
    assert b"".join(snapshot.read(file)) == whole
    for _ in range(100):
        offset, length = dice.randrange(len(whole) + 9), dice.choice([0, 1, 4096, 30_000])
        assert b"".join(snapshot.read(file, offset, length)) == whole[offset : offset + length]


@given(st.data())
def test_a_changed_node_is_read_or_refused(data):
    blobs = Blobs()
    udig = blobs.snapshot({"a": {"b": b"x", "c": "b"}, "d": [b"y" * 4096, 4096, b"z"]}).udig
    victim = data.draw(st.sampled_from([u for u in blobs if blobs[u].startswith(b"blobio")]))
    at = data.draw(st.integers(0, len(blobs[victim])))
    patch = data.draw(st.sampled_from([b"", b"\0", b"\n", b"/", b"9", b" ", b"-", b"d", b"n"]))
    blobs[victim] = blobs[victim][:at] + patch + blobs[victim][at + data.draw(st.integers(0, 2)) :]
    with contextlib.suppress(BadSnapshot, UsageError, NotFound):
        snapshot = Snapshot(udig, blobs.open)
        for path, entry in snapshot.walk():
            assert not {"", ".", ".."} & set(path.split("/"))
            if entry.kind == "file":
                assert sum(map(len, snapshot.read(entry))) == entry.size


@pytest.mark.parametrize("name", ["..", ".", "a/b", "/etc", "", "a\0b", "x" * 1025])
def test_a_name_that_is_no_name_is_refused(name):
    with pytest.raises(BadSnapshot):
        list(Blobs().snapshot({name: b"x"}).walk())


def test_limits():
    blobs = Blobs()
    deep = wide = blobs.entry("", {})
    for _ in range(MAX_DEPTH - 1):
        deep = blobs.entry("", {"d": deep})
    assert len(list(blobs.snapshot({"d": deep}).walk())) == MAX_DEPTH
    with pytest.raises(BadSnapshot, match="nested"):
        list(blobs.snapshot({"d": {"d": deep}}).walk())
    for _ in range(26):
        wide = blobs.entry("", {"a": wide, "b": wide})
    with pytest.raises(BadSnapshot, match="100,000,000 entries"):
        blobs.snapshot(wide)
    with pytest.raises(BadSnapshot, match="more or less"):
        list(blobs.snapshot({"liar": wide._replace(entries=2)}).walk())
    snapshot = blobs.snapshot({"crumbs": [1, 1]})
    with pytest.raises(BadSnapshot, match="too short"):
        list(snapshot.read(snapshot.lookup("crumbs")))


def test_other_blobs_are_told_apart():
    blobs = Blobs()
    with pytest.raises(UsageError, match="not a snapshot"):
        Snapshot(blobs.store(b"hello"), blobs.open)
    with pytest.raises(BadSnapshot, match="upgrade"):
        Snapshot(blobs.store(format_node([], b"snapshot 2\n")), blobs.open)
