"""Packs under real servers and commands."""

import errno
import fcntl
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from releases.installs import last_release
from support.harness import (
    BIOD,
    BLOBIO,
    MIB,
    NO,
    OK,
    blob_file,
    clean_environment,
    cli,
    need_program,
    need_root,
    read,
    run,
    sha,
    wait_until,
)
from support.packs import damage_stored, open_packed, pack_files, packed_bytes

import blobio
from blobio.tenure import COLLECTABLE, OWNED


def noise(count, size=3000):
    return [os.urandom(size) for _ in range(count)]


def blob_files(root):
    return list(root.glob("data/sha*/*/*"))


def test_small_blobs_are_packed_and_read_by_every_kind_of_service(serve, model, root):
    server = serve("--pack", *model)
    assert (root / "data/format").read_text() == "1\n"
    large = server.put(os.urandom(MIB + 1))
    assert (root / "data/format").read_text() == "1\n"
    blobs = [b"x", os.urandom(MIB), b"text " * 200_000]
    udigs = [server.put(blob) for blob in blobs * 2][:3]
    assert [server.get(udig) for udig in udigs] == blobs
    assert blob_files(root) == [blob_file(root, large)] and packed_bytes(root) < 1.5 * MIB
    assert b"\npacks      1, " in cli("status", "--root", root).stdout
    assert cli("get", udigs[2], "--service", f"fs:{root}").stdout == blobs[2]
    inetd = BIOD, "--root", root, "--inetd"
    assert run(*inetd, "--pack", input=f"put {sha(b'y')}\ny".encode()).stdout == OK
    assert server.get(sha(b"y")) == b"y"
    server.kill()
    assert run(*inetd, input=f"get {udigs[0]}\n".encode()).stdout == OK + b"x"
    plain = serve(*model)
    assert plain.get(plain.put(b"x")) == b"x" and len(blob_files(root)) == 1
    assert len(plain.cli("list").stdout.splitlines()) == 5


def test_the_last_release_refuses_a_packed_root_and_keeps_it_from_being_packed(root):
    release = last_release()
    with release.serve(root) as server:
        udig = server.put(b"x")
        assert b"too old to read packs" in cli("pack", "--root", root, status=3).stderr
        assert server.get(udig) == b"x"
    assert cli("pack", "--root", root).stdout == b"packed 1 blob (1 B)\n"
    refused = release.run("biod", "--root", root, "--port", 0, status=3)
    assert b"format version 2" in refused.stderr and b"upgrade" in refused.stderr


def test_ok_follows_the_sync(serve, tmp_path):
    calls = "trace=pwrite64,fdatasync,sendto"
    tracer = need_program("strace"), "-f", "-y", "-qq", "-o", tmp_path / "trace", "-e", calls
    server = serve("--pack", "--prefork", 1, under=tracer)
    worker = server.helper("worker").pid
    for blob in (b"first", b"second"):
        server.put(blob)

    def steps():
        lines = (tmp_path / "trace").read_text().splitlines()
        ours = [line.split(None, 1)[1] for line in lines if line.split()[0] == str(worker)]
        found = [line.partition("(")[0] for line in ours if ".pack>" in line or '"ok\\n"' in line]
        return found[-4:] if found.count("sendto") == 2 else None

    assert wait_until(steps) == ["sendto", "pwrite64", "fdatasync", "sendto"]


def test_a_put_survives_a_racing_take(serve, model):
    server = serve("--pack", *model)
    server.put(b"x")
    with server.begin_take(b"x") as take:
        server.put(b"x")
        take.sendall(OK)
        assert read(take) == NO
    assert server.take(b"x") == OK and not server.has(sha(b"x"))


@pytest.mark.parametrize("offset", [5, -10, -40], ids=["body", "key", "header"])
@pytest.mark.parametrize("then", ["fsck", "compact", "reindex"])
def test_one_damaged_entry_costs_one_blob_at_most(serve, root, offset, then):
    server, blobs = serve("--pack"), noise(5)
    udigs = [server.put(blob) for blob in blobs]
    assert server.take(blobs[0]) == OK
    cli("status", "--root", root)  # which brings the index up to date
    damage_stored(root, udigs[2], blobs[2], offset)
    command = ("fsck", "--reindex") if then == "reindex" else (then,)
    done = cli(*command, "--root", root, status=int(offset > 0))
    assert (udigs[2].encode() in done.stdout + done.stderr) == (offset > 0)
    survives = offset < 0 and then != "reindex"
    assert [server.has(udig) for udig in udigs] == [False, True, survives, True, True]
    assert server.get(server.put(blobs[2])) == blobs[2]


@pytest.mark.parametrize(
    "harm", [os.unlink, lambda p: p.write_bytes(b""), lambda p: p.write_bytes(b"x" * 9999)]
)
def test_a_lost_index_is_rebuilt_with_the_takes(serve, root, harm):
    server, blobs = serve("--pack"), noise(4)
    udigs = [server.put(blob) for blob in blobs]
    assert server.take(blobs[1]) == server.take(blobs[2]) == OK
    server.put(blobs[2])
    server.stop()
    harm(next(root.glob("data/packs/index-*.mdb")))
    server.start()
    assert [server.has(udig) for udig in udigs] == [True, False, True, True]


def test_the_arborist_frees_what_was_taken_and_compact_leaves_no_trace(serve, root):
    server, blobs = serve("--pack", "--prefork", 2), noise(40, 100_000)
    for blob in blobs:
        server.put(blob)
    for blob in blobs[:30]:
        assert server.take(blob) == OK
    wait_until(lambda: server.get(sha(blobs[-1])) == blobs[-1] and packed_bytes(root) < 2 * MIB)
    assert server.take(blobs[30]) == OK
    assert cli("compact", "--root", root).stdout.startswith(b"freed ")
    left = b"".join(path.read_bytes() for path in pack_files(root))
    assert [blob in left for blob in blobs] == [False] * 31 + [True] * 9


def test_the_arborist_ends_a_pack_that_is_nearly_full(serve, root):
    server = serve("--pack")
    blobs = noise(50, MIB)
    with server.connect() as client:
        udigs = client.put_many(blobs)
        wait_until(lambda: len(pack_files(root)) == 2, "the next pack")
        assert list(client.get_many(udigs)) == blobs


def test_a_full_disk_is_emptied_by_takes(serve, root, mount):
    mount("-t", "tmpfs", "-o", "size=24m", "tmpfs", root / "data")
    server, blobs = serve("--pack", "--prefork", 2), []
    while server.offer(blob := os.urandom(200_000)) == OK:
        blobs.append(blob)
    with (root / "data/filler").open("wb", buffering=0) as filler, pytest.raises(OSError):
        while True:
            filler.write(bytes(4096))
    assert len(blobs) > 80
    for blob in blobs[: len(blobs) // 2]:  # the pack's end is all in use, which is the hard case
        assert server.take(blob) == OK
    wait_until(lambda: packed_bytes(root) < 15 * MIB, "compaction")
    assert [server.get(sha(blob)) for blob in blobs[len(blobs) // 2 :]] == blobs[len(blobs) // 2 :]
    server.put(os.urandom(MIB))


def test_a_read_only_root_is_read(root, mount):
    store = open_packed(root)
    indexed = store.put("sha", [b"indexed"])
    store.catalog().set("n", indexed)
    cli("status", "--root", root, status=1)
    in_tail = store.put("sha", [b"in the tail"])
    store.close()
    mount("--bind", "-o", "ro", root, root)
    with blobio.connect(f"fs:{root}") as client, pytest.warns(UserWarning, match="records"):
        assert list(client.get_many([indexed, in_tail])) == [b"indexed", b"in the tail"]
        assert client.lookup("n").udig == indexed
        with pytest.raises(OSError):
            client.put(b"new")
    assert cli("fsck", "--root", root).stdout.startswith(b"checked 2 blobs")


def test_the_superuser_leaves_packs_and_names_to_the_roots_owner(root):
    need_root()
    root.mkdir()
    os.chown(root, 65534, 65534)
    store = open_packed(root)
    store.catalog().set("n", store.put("sha", [b"x"]))
    with store.pin("0" * 32) as pin:
        pin.add([sha(b"x")])
    cli("fsck", "--root", root, "--reindex")
    assert {path.stat().st_uid for path in root.rglob("*")} == {65534}


def test_blobs_move_both_ways_beside_a_server_and_through_kills(serve, root):
    server, blobs = serve("--prefork", 2), noise(1500, 100)
    with server.connect(algorithm="sha") as client, ThreadPoolExecutor(1) as pool:
        udigs, is_moving = client.put_many(blobs), [True]

        def keep_reading():
            while is_moving:
                assert list(client.get_many(udigs)) == blobs
                assert [udig for udig, _ in client.listing()] == sorted(udigs)

        reader = pool.submit(keep_reading)
        try:
            for command, left in (("pack", 0), ("unpack", 1500)):
                before = len(blob_files(root))
                mover = subprocess.Popen([BLOBIO, command, "--root", root], env=clean_environment())
                wait_until(lambda: len(blob_files(root)) != before, "the move to begin")  # noqa: B023
                mover.kill()
                mover.wait()
                cli(command, "--root", root)
                assert len(blob_files(root)) == left
        finally:
            is_moving.clear()
        reader.result()
    assert packed_bytes(root) < 70_000


def test_a_copy_without_the_index_is_a_backup(serve, root, tmp_path):
    server, blobs = serve("--pack"), noise(3)
    for blob in blobs:
        server.put(blob)
    assert server.take(blobs[0]) == OK
    copy = need_program("rsync"), "-a", "--exclude", "index-*", ".", tmp_path / "copy"
    run("flock", "data/packs", "flock", "data", *copy, cwd=root)
    with blobio.connect(f"fs:{tmp_path}/copy") as client:
        assert client.sizes(map(sha, blobs)) == [None, 3000, 3000]


def test_a_read_error_that_passes_costs_no_blob(root, monkeypatch):
    store, pread = open_packed(root), os.pread
    udig = store.put("sha", [b"12345"])

    def failing(fd, size, offset):
        if size == 5:
            raise OSError(errno.EIO, "Input/output error")
        return pread(fd, size, offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pread", failing)
        with pytest.raises(OSError):
            store.open(udig)
        assert store.sizes([udig]) == [5]
        store.put(udig, [b"12345"])  # as if it were a bad sector
    assert store.open(udig).read() == b"12345"
    assert pack_files(root)[0].read_bytes().count(b"12345") == 2


@pytest.mark.parametrize("command", ["put", "unpack"])
def test_an_owned_blob_never_rests_on_a_caches_copy(root, command):
    open_packed(root).put("sha", [b"x" if command == "unpack" else b"y"])
    udig = sha(b"x")
    cached = blob_file(root, udig).relative_to(root / "data")
    (root / "data/cache-0" / cached).parent.mkdir(parents=True)
    (root / "data/cache-0" / cached).write_bytes(b"x")
    put = "put", "-", "--algorithm", "sha", "--service", f"fs:{root}"
    cli(*put if command == "put" else ("unpack", "--root", root), input=b"x")
    assert blob_file(root, udig).read_bytes() == b"x"


def test_a_fork_does_not_keep_the_lock_on_removals(root):
    store = open_packed(root)
    with store.lock_removals(fcntl.LOCK_EX) as held:
        inherited = os.dup(held.fd)
    run("flock", "--nonblock", root / "data", "true")
    os.close(inherited)


def test_no_copy_is_removed_while_a_backup_holds_its_lock(root):
    store = open_packed(root)
    store.packs_owned = False
    udig = store.put("sha", [b"x"], COLLECTABLE)
    with store.lock_removals(fcntl.LOCK_EX):
        store.put(udig, [b"x"])
    assert store.packs().tenures([udig]) == [COLLECTABLE] and store.tenures([udig]) == [OWNED]
