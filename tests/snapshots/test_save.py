"""What a save reads, sends and leaves out."""

import contextlib
import os
import random
import shutil
import socket

import pytest
from support.harness import MIB, cli
from support.snapshot_folders import contents, facts, make, settle, without_privilege

import blobio
from blobio.snapshots import chunker, scratch, stat_cache
from blobio.snapshots.format import MAX_DEPTH
from blobio.snapshots.uploader import Uploader

NOISE = random.Random(0).randbytes(9 * MIB)


def awkward(folder):
    names = [
        "-rf",
        " ",
        "a\nb",
        "é",
        "e\u0301",
        os.fsdecode(b"\xff\xfe"),
        "\U0001f600",
        "x" * 255,
        "a",
        "a.b",
    ]
    make(folder, {"names": {name: os.fsencode(name) for name in names}, "empty": {}, "none": b""})
    make(folder, {"big": NOISE[: 3 * MIB], "one": NOISE[:MIB], "dangling": "/no/where", "up": ".."})
    make(folder, {"many": {str(n): b"%d" % n for n in range(1100)}, "closed": {"f": b"secret"}})
    os.link(folder / "big", folder / "many/big")
    os.link(folder / "none", folder / "closed/none")
    if os.geteuid() == 0:
        for name in ("one", "dangling", "closed"):
            os.chown(folder / name, 1234, 5678, follow_symlinks=False)
    for name, mode in {"one": 0o6755, "closed/f": 0o400, "closed": 0o500, "empty": 0o1777}.items():
        (folder / name).chmod(mode)
    for name, when in {"one": -1_500_000_001, "up": 1_234_567_890_123_456_789, ".": 7}.items():
        os.utime(folder / name, ns=(when, when), follow_symlinks=False)
    return folder


@pytest.mark.parametrize("dialect", ["framed", "http", "fs"])
def test_a_folder_comes_back_as_it_was(dialect, serve, root, folder, out):
    listen = ["http://127.0.0.1:0" if dialect == "http" else "127.0.0.1:0"]
    service = f"fs:{root}" if dialect == "fs" else serve("--prefork", 1, listen=listen).address
    env = {"BLOBIO_SERVICE": service}
    udig = cli("save", awkward(folder), "--as", "n", "--jobs", 2, env=env).stdout
    cli("restore", udig.strip(), out, "--jobs", 2, env=env)
    assert facts(out) == facts(folder)
    assert cli("save", out, "--as", "n", "--jobs", 1, env=env).stdout == udig
    assert b"restored 0 files" in cli("restore", "n", out, env=env).stderr
    assert facts(out) == facts(folder)


def test_a_second_save_reads_only_what_changed(client, folder, out):
    make(folder, {"a": {"x": b"1"}, "a.b": b"22", "b": b"333", "c": b"4444", "d": b"55555"})
    settle()
    assert client.save(folder, "n").bytes_read == 15
    assert client.save(folder, "n")[3:] == (0, 0)
    before = (folder / "c").stat()
    make(folder, {"c": b"four", "a": {"new": b"n"}})
    os.utime(folder / "c", ns=(before.st_atime_ns, before.st_mtime_ns))
    (folder / "b").unlink()
    assert client.save(folder, "n").bytes_read == 5
    client.restore("n", out)
    assert facts(out) == facts(folder)
    assert client.save(folder, "n", reread=True)[3:] == (13, 0)


def test_a_rewrite_within_one_tick_is_seen(client, folder, monkeypatch):
    status = (make(folder, {"f": b"old"}) / "f").stat()
    for module in ("chunker", "save"):  # a clock that stands still
        monkeypatch.setattr(f"blobio.snapshots.{module}.stamp_of", lambda _: (1, 3, 0, 0))
    monkeypatch.setattr(chunker.time, "time_ns", lambda: status.st_ctime_ns + 4_000_000)
    client.save(folder, "n")
    make(folder, {"f": b"new"})
    client.save(folder, "n")
    snapshot = client.snapshot("n")
    assert b"".join(snapshot.read(snapshot.lookup("f"))) == b"new"


def test_a_coarse_clock_needs_longer_to_settle():
    class Status:
        st_ctime_ns = 10**18

    assert not stat_cache.is_settled(Status, 10**18 + 1_900_000_000)
    assert stat_cache.is_settled(Status, 10**18 + 2_100_000_000)


@pytest.mark.parametrize("fault", ["pruned", "garbled", "cut", "unwritable"])
def test_a_wrong_cache_costs_only_time(fault, client, cache_home, folder, out):
    os.mkfifo(make(folder, {"f": b"content"}) / "pipe")
    settle()
    with pytest.warns(match="pipe: skipped"):
        udig = client.save(folder, "n").version.udig
    file = min((cache_home / "blobio/snapshots").iterdir())
    if fault == "pruned":
        client.forget("n")
        assert client.prune(delete=True)[0] == 3
    elif fault == "unwritable":
        shutil.rmtree(cache_home)
        cache_home.write_text("")
    else:
        data = file.read_bytes()
        file.write_bytes(data[:-9] if fault == "cut" else data.replace(b"sha256:e", b"sha256:f"))
    saved = client.save(folder, "n", report=(problems := []).append)
    assert (saved.version.udig, saved.bytes_read) == (udig, 7)
    assert len(problems) == 1 + (fault == "unwritable")
    client.restore("n", out)
    assert contents(out) == {"f": b"content"}


def test_an_insertion_sends_little(client, folder):
    client.save(make(folder, {"f": NOISE}), "n")
    make(folder, {"f": NOISE[: 4 * MIB] + b"12345" + NOISE[4 * MIB :]})
    assert 0 < client.save(folder, "n").bytes_sent < 1.5 * MIB


def test_zeros_are_the_same_however_they_are_stored_and_come_back_as_holes(client, folder, out):
    data = NOISE[:5000] + bytes(7 * MIB + 77) + NOISE[:300_000] + bytes(3 * MIB)
    make(folder, {"dense": data, "small": bytes(500_000) + b"x" + bytes(9000)})
    with (folder / "sparse").open("wb") as file:
        file.write(NOISE[:5000])
        file.seek(7 * MIB + 77, os.SEEK_CUR)
        file.write(NOISE[:300_000])
        file.truncate(len(data))
    client.save(folder, "n")
    assert client.snapshot("n").lookup("dense").udig == client.snapshot("n").lookup("sparse").udig
    client.restore("n", out)
    assert contents(out) == contents(folder)
    assert (out / "dense").stat().st_blocks * 512 < 330_000
    assert (out / "small").stat().st_blocks * 512 <= 8192
    os.truncate(folder / "sparse", 1 << 40)
    client.save(folder, "n")
    assert client.restore("n", out, overwrite=True).bytes_fetched < 3 * MIB
    assert client.restore("n", out).unchanged == 3


def test_names_sorted_on_disk_give_the_same_snapshot(client, folder, monkeypatch):
    udig = client.save(awkward(folder), "n").version.udig
    monkeypatch.setattr(scratch, "_SORTED_IN_MEMORY", 3)
    assert client.save(folder, "n").version.udig == udig


def test_excludes(root, folder, out, tmp_path):
    make(folder, {"a.o": b"", "keep.o": b"", "build": {"f": b""}, "tmp": b"", "x": b"", "y": b""})
    make(folder / "src", {"b.o": b"", "build": b"", "tmp": b"", "x": b"", "y": b""})
    (tmp_path / "ignore").write_text("# objects\r\n*.o\r\n\r\n!keep.o\r\n", "utf-16")
    flags = [f"--exclude={pattern}" for pattern in ("build/", "/tmp", "./x", folder / "y")]
    service = f"--service=fs:{root}"
    cli("save", folder, "--as", "n", "--exclude-from", tmp_path / "ignore", *flags, service)
    cli("restore", "n", out, service)
    assert contents(out) == {"keep.o": b"", "src": {"build": b"", "tmp": b"", "x": b"", "y": b""}}


def test_what_is_skipped_is_named(serve, folder, out):
    server = serve(root=make(folder, {"f": b"x"}) / "root", log=out.with_name("log"))
    os.mkfifo(folder / "pipe")
    with socket.socket(socket.AF_UNIX) as sock, contextlib.chdir(folder):
        sock.bind("socket")
    env = {"XDG_CACHE_HOME": folder / "cache"}
    said = server.cli("save", folder, "--as", "n", env=env).stderr.decode()
    for words in ("pipe: skipped", "socket: skipped", "root: skipped", "it is the stat cache"):
        assert words in said
    server.cli("restore", "n", out)
    assert contents(out) == {"f": b"x", "cache": {"blobio": {}}}
    for inside in ("root", "root/data"):
        assert b"blobio sync" in server.cli("save", folder / inside, "--as", "n", status=2).stderr
    assert not list((folder / "root/data/pins").iterdir())


def test_an_unreadable_file_is_named_and_the_rest_is_saved(server, folder, out):
    make(folder, {"good": b"1", "bad": b"2", "shut": {"f": b"3"}})
    os.link(folder / "bad", folder / "bad2")
    for name in ("bad", "shut"):
        (folder / name).chmod(0)
    done = server.cli("save", folder, "--as", "n", status=3, preexec_fn=without_privilege)
    for name in ("bad", "bad2", "shut"):
        assert f"{folder}/{name}: not saved: Permission denied" in done.stderr.decode()
    server.cli("restore", done.stdout.strip(), out)
    assert contents(out) == {"good": b"1"}


def test_files_that_vanish_or_change_meanwhile(client, folder, out, monkeypatch):
    make(folder, {"a": b"first", "b": b"doomed", "c": b"swapped", "log": b"line\n"})
    store, problems = Uploader.store, []

    def meddle(self, data):
        if data == b"first":
            (folder / "b").unlink()
            (folder / "c").unlink()
            os.mkfifo(folder / "c")
        if data.startswith(b"line"):
            (folder / "log").write_bytes(data + b"line\n")
        return store(self, data)

    monkeypatch.setattr(Uploader, "store", meddle)
    client.save(folder, "n", report=problems.append)
    assert [(each.path, bool(each.error)) for each in problems] == [
        ("b", False),
        ("c", True),
        ("log", True),
    ]
    client.restore("n", out)
    assert contents(out) == {"a": b"first", "log": b"line\n" * 3}
    with pytest.raises(blobio.SourceChanged, match=r"^log: "):
        client.save(folder, "other")
    assert client.lookup("other") is None


def test_paths_longer_than_the_system_allows_and_deeper_than_the_format(client, folder, out):
    fd = os.open(make(folder, {}), os.O_RDONLY)
    for _ in range(MAX_DEPTH + 1):
        os.write(file := os.open("f", os.O_CREAT | os.O_WRONLY, dir_fd=fd), b"x")
        os.mkdir("d" * 30, dir_fd=fd)
        fd, parent = os.open("d" * 30, os.O_RDONLY, dir_fd=fd), fd
        os.close(parent), os.close(file)
    os.close(fd)
    problems = []
    saved = client.save(folder, "n", report=problems.append)
    assert saved.entries == 2 * MAX_DEPTH
    assert ["256 folders deep" in each.reason for each in problems] == [True, True]
    client.restore("n", out)
    assert client.save(out, "n").version.udig == saved.version.udig


def test_an_interrupted_save_sends_nothing_twice(client, folder, monkeypatch):
    make(folder, {"f": NOISE})
    flush = Uploader.flush

    def interrupted(self):
        flush(self)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Uploader, "flush", interrupted)
        client.save(folder, "n")
    client.close()
    assert (client.lookup("n"), client.prune(delete=True)) == (None, (0, 0))
    assert client.save(folder, "n").bytes_sent < 1.1 * MIB


def test_a_save_outlasts_a_prune_of_what_it_had_sent(client, root, folder, out, monkeypatch):
    catalog, pruned = client._transport.catalog, []

    def prune_first():
        if not pruned:
            shutil.rmtree(root / "data/pins")  # as when a pin has lapsed
            pruned.append(client.prune(delete=True)[0])
        return catalog()

    monkeypatch.setattr(client._transport, "catalog", prune_first)
    client.save(make(folder, {"f": b"content"}), "n")
    client.restore("n", out)
    assert pruned == [3] and contents(out) == {"f": b"content"}
