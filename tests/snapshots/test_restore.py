"""Restoring among other files, after an interruption, and from snapshots that mean harm."""

import fcntl
import os
import random
import resource

import pytest
from support.harness import MIB, cli, sha256
from support.snapshot_folders import contents, facts, make, without_privilege
from support.snapshot_nodes import Blobs

import blobio
from blobio.snapshots import BadSnapshot, Snapshot, writer
from blobio.snapshots.pager import write_top

NOISE = random.Random(1).randbytes(6 * MIB)


@pytest.fixture
def outside(tmp_path):
    """A folder that no restore may change."""
    before = facts(folder := make(tmp_path / "outside", {"f": b"same", "sub": {}}))
    yield folder
    assert facts(folder) == before


def stored(client, blobs, tree):
    udig = write_top(blobs.store, blobs.entry(".", tree))
    client.put_many(blobs.values())
    return udig


def test_a_user_s_files_stay_unless_told(client, root, folder, out):
    tree = {
        "same": b"1",
        "differs": b"2",
        "new": b"3",
        "d": {"f": b"4"},
        "l": "a",
        "e": b"",
        "full": b"",
    }
    client.save(make(folder, tree), "n")
    mine = {
        "same": b"1",
        "differs": b"X",
        "d": b"X",
        "l": "X",
        "e": {},
        "full": {"f": b""},
        "own": b"X",
    }
    make(out, mine).chmod(0o711)
    said = cli("restore", "n", out, f"--service=fs:{root}", status=1).stderr.decode()
    assert contents(out) == mine | {"new": b"3"}
    assert said.count("--overwrite replaces it") == 5 and f"{out}/differs: not restored" in said
    said = cli("restore", "n", out, "--overwrite", f"--service=fs:{root}", status=1).stderr.decode()
    assert contents(out) == tree | {"own": b"X", "full": {"f": b""}}
    assert "not empty" in said and out.stat().st_mode & 0o777 == 0o711
    assert facts(out)["same"] == facts(folder)["same"]
    with pytest.raises(blobio.Conflict, match=r"^full: "):
        client.restore("n", out)


def test_one_path(client, folder, out, tmp_path):
    make(folder, {"a": b"linked", "d": {"e": {"f": b"1"}, "g": b"2"}, "z": b"3"})
    for name in ("d/e/x", "d/e/y"):
        os.link(folder / "a", folder / name)
    client.save(folder, "n")
    client.restore("n", out, path="./d/e/")
    assert contents(out) == {"d": {"e": {"f": b"1", "x": b"linked", "y": b"linked"}}}
    assert (out / "d/e/x").samefile(out / "d/e/y")
    (out / "d").chmod(0o711)
    client.restore("n", out, path="d/g")
    assert (out / "d/g").read_bytes() == b"2" and (out / "d").stat().st_mode & 0o777 == 0o711
    for path, error in {
        "d/none": blobio.NotFound,
        "z/z": blobio.NotFound,
        "../z": ValueError,
    }.items():
        with pytest.raises(error):
            client.restore("n", tmp_path / "never", path=path)
    assert not (tmp_path / "never").exists()


def test_closed_folders_are_restored_into_again(server, folder, out):
    make(folder, {"d": {"f": b"1", "g": b"2"}})
    for path in (folder / "d/f", folder / "d", folder):
        path.chmod(0o555)
    server.cli("save", folder, "--as", "n")
    server.cli("restore", "n", out, preexec_fn=without_privilege)
    (out / "d/g").write_bytes(b"X")
    server.cli("restore", "n", out, "--overwrite", preexec_fn=without_privilege)
    assert facts(out) == facts(folder)


def test_few_descriptors_will_do(server, folder, out):
    server.cli("save", make(folder, {str(n): {"f": b"x"} for n in range(150)}), "--as", "n")
    server.cli(
        "restore",
        "n",
        out,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128)),
    )
    assert facts(out) == facts(folder)


@pytest.mark.parametrize("then", ["resume", "garbled", "another"])
def test_an_interrupted_restore(then, client, folder, out, monkeypatch):
    client.save(make(folder, {"big": NOISE, "small": b"x"}), "n")
    write = writer.write_sparsely

    def interrupted(fd, data, offset):
        if offset > 4 * MIB:
            raise KeyboardInterrupt
        return write(fd, data, offset)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer, "write_sparsely", interrupted)
        client.restore("n", out)
    (draft,) = out.iterdir()
    if then == "garbled":
        with draft.open("r+b") as file:
            file.write(b"garbage")
    elif then == "another":
        client.save(make(folder, {"big": b"shrunk"}), "n")
    assert (client.restore("n", out).bytes_fetched > 2 * MIB) == (then == "garbled")
    assert facts(out) == facts(folder)


def test_a_missing_blob_costs_only_its_files(client, root, out):
    blobs = Blobs()
    tree = {"a": b"lost", "b": [NOISE[:5000], b"lost"], "c": {"f": b"gone"}, "d": b"good"}
    udig = write_top(blobs.store, blobs.entry(".", tree))
    del blobs[sha256(b"lost")], blobs[blobs.entry("", tree["c"]).udig]
    client.put_many(blobs.values())
    said = cli("restore", udig, out, f"--service=fs:{root}", status=1).stderr.decode()
    assert contents(out) == {"c": {}, "d": b"good"}
    for name in "abc":
        assert f"{out}/{name}: not restored: sha256:" in said
    assert said.count("no such blob") == 3


def test_a_full_disk_stops_it_with_one_line(client, root, folder, out, mount):
    client.save(make(folder, {str(n): NOISE[n : n + 100_000] for n in range(30)}), "n")
    mount("-t", "tmpfs", "-o", "size=1m", "tmpfs", out)
    said = cli("restore", "n", out, f"--service=fs:{root}", status=3).stderr.decode()
    assert said.count("\n") == 1 and "No space left" in said
    mount("-o", "remount,size=8m", out)
    assert client.restore("n", out).bytes_fetched < 2_200_000
    assert facts(out) == facts(folder)


def test_a_restore_waits_for_another(client, folder, out):
    client.save(make(folder, {"f": b"1"}), "n")
    fcntl.flock(fd := os.open(make(out, {}), os.O_RDONLY), fcntl.LOCK_EX)
    heard = []
    client.restore("n", out, report=lambda problem: (heard.append(contents(out)), os.close(fd)))
    assert heard == [{}] and contents(out) == {"f": b"1"}


def test_extreme_fields_fail_only_their_paths(client, root, out):
    blobs = Blobs()
    file = blobs.entry("", b"x")
    tree = {
        "late": file._replace(mtime_ns=(1 << 92) - 1, uid=(1 << 32) - 2),
        "early": file._replace(mtime_ns=1 - (1 << 92)),
        "link": "x" * 5000,
        "n" * 1000: b"x",
    }
    udig, problems = stored(client, blobs, tree), []
    client.restore(udig, out, report=problems.append)
    assert contents(out) == {"late": b"x", "early": b"x"} and len(problems) == 2
    for flags in ((), ("--json",)):
        assert b"early" in cli("ls", udig, f"--service=fs:{root}", *flags).stdout


@pytest.mark.parametrize("overwrite", [False, True])
def test_links_in_the_way_lead_nowhere(overwrite, client, out, outside):
    blobs, problems = Blobs(), []
    tree = {"d": {"f": b"evil", "new": b"evil"}, "f": b"evil", "hard": b"evil", "same": b"same"}
    udig = stored(client, blobs, tree | {"drafted": b"evil"})
    make(out, {"d": str(outside), "f": str(outside / "f")})
    os.link(outside / "f", out / "hard")
    os.link(outside / "f", out / "same")
    os.link(outside / "f", out / writer.draft_name(Snapshot(udig, blobs.open), "drafted"))
    client.restore(udig, out, overwrite=overwrite, report=problems.append)
    client.restore(udig, out, path="d/new", overwrite=overwrite, report=problems.append)
    assert sorted(each.path for each in problems) == ([] if overwrite else ["d", "d", "f", "hard"])
    assert (contents(out) == tree | {"drafted": b"evil"}) == overwrite


def test_a_hard_link_reaches_nothing_outside(client, out, outside):
    blobs = Blobs()
    file = blobs.entry("", b"same")._replace(mode=0o777)
    tree = {"a": str(outside), "b": str(outside / "f")}
    targets = {"c": "a/f", "d": "b", "e": "e", "f": "g", "g": "f", "h": "none"}
    client.restore(
        stored(client, blobs, tree | {n: file._replace(target=t) for n, t in targets.items()}), out
    )
    assert contents(out) == tree | dict.fromkeys(targets, b"same")
    assert (outside / "f").stat().st_nlink == 1


def hostile_trees(blobs, outside):
    file, deep = blobs.entry("", b"same"), blobs.entry("", {})
    for _ in range(2000):
        deep = blobs.entry("", {"d": deep})
    twice = blobs.entry("", {"a": str(outside), "b": {"f": b"evil"}})
    twice = twice._replace(udig=blobs.store(blobs[twice.udig].replace(b" b\0", b" a\0")))
    return {
        "dots": {"..": {"outside": {"f": b"evil"}}},
        "slash": {"../outside/f": b"evil"},
        "absolute": {f"{outside}/f": b"evil"},
        "link above": {"f": file._replace(target="../outside/f")},
        "link from the top": {"f": file._replace(target=f"{outside}/f")},
        "a link and a folder of one name": twice,
        "a chunk of another size": {"f": file._replace(size=3)},
        "a folder that is a file": {"d": file._replace(kind="folder", is_node=True)},
        "deep": deep,
    }


def test_a_malformed_snapshot_is_refused(client, out, outside):
    blobs = Blobs()
    for name, tree in hostile_trees(blobs, outside).items():
        udig = stored(client, blobs, tree)
        blobs.clear()
        with pytest.raises(BadSnapshot):
            client.restore(udig, out.with_name(name), overwrite=True)
