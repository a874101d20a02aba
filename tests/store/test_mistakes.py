"""A mistyped path or the wrong listing destroys nothing, and litters nothing."""

import json

import pytest
from support.harness import cli, sha, sha256, wait_until

import blobio


def test_a_sweep_leaves_a_users_files(serve, root):
    (root / "data/tmp").mkdir(parents=True)
    theirs = ["notes.txt", "put-this-away", "take-1.wav", "fill-in"]
    for name in [*theirs, "put-0123456789abcdef", f"take-{sha(b'x')}"]:
        (root / "data/tmp" / name).write_text("x")
    server = serve()
    wait_until(lambda: server.scratch() == sorted(theirs))


@pytest.mark.parametrize("place", ["typo", "project"])
@pytest.mark.parametrize(
    "words",
    [
        ["list", "--service", "fs:{}"],
        ["get", sha(b"x"), "--service", "fs:{}"],
        ["eat", sha(b"x"), "--service", "fs:{}"],
        ["take", sha(b"x"), "-o", "out", "--service", "fs:{}"],
        ["wrap", "--service", "fs:{}"],
        ["sync", "fs:{}", "fs:new"],
        ["fsck", "--root", "{}"],
        ["status", "--root", "{}"],
        ["compact", "--root", "{}"],
        ["gc", "--root", "{}", "--keep", "-"],
    ],
    ids=lambda words: words[0],
)
def test_a_reader_makes_no_root(tmp_path, words, place):
    (tmp_path / "project/data").mkdir(parents=True)
    done = cli(*(word.format(place) for word in words), cwd=tmp_path, status=3)
    assert b"is not a root" in done.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["project", "data"]


def test_a_root_opens_though_a_power_cut_emptied_its_format_file(serve, root):
    (root / "data").mkdir(parents=True)
    (root / "data/format").write_bytes(b"")
    serve().put(b"x")
    assert (root / "data/format").read_text() == "1\n"


def test_gc_refuses_another_roots_listing(root, tmp_path):
    with blobio.connect(f"fs:{root}") as client:
        shared, ours = client.put(b"a licence"), client.put(b"a photo")
        others = [shared, sha256(b""), *(sha256(b"%d" % n) for n in range(20))]
        (tmp_path / "wrong").write_text("\n".join(others))
        (tmp_path / "sums").write_text(f"{ours[7:]}  a photo\n{shared[7:]} *a licence\n")
        gc = "gc", "--root", root, "--keep"
        assert cli(*gc, tmp_path / "sums", "--delete").stdout == b""
        dry = cli(*gc, tmp_path / "wrong", "--json")
        assert b"only 1 of the 22" in dry.stderr
        assert json.loads(dry.stdout) == [{"udig": ours, "size": 7}]
        assert b"add --force" in cli(*gc, tmp_path / "wrong", "--delete", status=2).stderr
        assert client.sizes([ours]) == [7]
        cli(*gc, tmp_path / "wrong", "--delete", "--force")
        assert client.sizes([ours, shared]) == [None, 9]
