"""Full and read-only disks, exhausted descriptors and processes, and the order of syncs."""

import contextlib
import os
import pwd
import re
import resource
import signal
import tempfile
from pathlib import Path

import psutil
import pytest
from support.harness import (
    BLOBIO,
    MIB,
    NO,
    OK,
    assert_one_chain,
    blob_file,
    cli,
    is_gone,
    need_program,
    need_root,
    parse_records,
    run,
    sha,
    wait_until,
)

import blobio


def traced(serve, tmp_path, *flags):
    calls = "trace=write,sendto,fsync,syncfs,/rename"
    strace = [
        need_program("strace"),
        "-ff",
        "-y",
        "-s",
        "99999",
        "-o",
        tmp_path / "trace",
        "-e",
        calls,
    ]
    return serve("--prefork", 1, *flags, under=strace)


def steps(server, tmp_path):
    """Stop the server, and return what its worker did to the store and said to clients."""
    worker = server.helper("worker").pid
    server.stop()
    found = []
    for line in (tmp_path / f"trace.{worker}").read_text().splitlines():
        call, place = line.partition("(")[0], re.search(r'/data(/[^>"]*)?[>"]', line)
        if "<socket:" in line[:40] or "<TCP" in line[:40]:
            found += ["ok"] * len(re.findall(r"ok( 0 sha|\\n\")", line))
        elif place and call.startswith("rename"):
            found.append("rename")
        elif place:
            found.append(f"{call} data" + re.sub(r"/put-\w+", "/FILE", place[1] or ""))
    return found


def test_write_fsync_rename_folder_fsync_then_ok(serve, tmp_path):
    server = traced(serve, tmp_path)
    first, second = [blob for n in range(2000) if sha(blob := b"%d" % n).startswith("sha:ab")][:2]
    for blob in (first, second, second):
        server.put(blob)
    new_file = ["write data/tmp/FILE", "fsync data/tmp/FILE", "rename"]
    assert steps(server, tmp_path) == [
        *new_file,
        "fsync data",
        "fsync data/sha",
        "fsync data/sha/ab",
        "ok",
        *new_file,
        "fsync data/sha/ab",
        "ok",
        f"fsync data/sha/ab/{sha(second)[4:]}",
        "fsync data/sha/ab",
        "ok",
    ]


def test_no_sync_syncs_nothing(serve, tmp_path):
    server = traced(serve, tmp_path, "--no-sync")
    server.put(b"x")
    assert steps(server, tmp_path) == ["write data/tmp/FILE", "rename", "ok"]


def test_pipelined_puts_share_syncs_and_none_is_acknowledged_early(serve, tmp_path):
    server = traced(serve, tmp_path)
    with server.connect() as blobs:
        blobs.put_many(b"%d" % n for n in range(300))
    found = steps(server, tmp_path)
    letters = "".join(
        {"wr": "w", "fs": "s", "sy": "s", "re": "r", "ok": "k"}[step[:2]] for step in found
    )
    groups = re.findall(r"(w+)s+(r+)s+(k+)", letters)
    assert all(len(w) == len(r) == len(k) for w, r, k in groups)
    assert sum(len(k) for _, _, k in groups) == 300 and len(groups) < 30


@contextlib.contextmanager
def full(folder):
    with (folder / "ballast").open("wb", buffering=0) as ballast, contextlib.suppress(OSError):
        for _ in range(100_000):
            ballast.write(bytes(4096))
    yield
    (folder / "ballast").unlink()


def test_a_full_disk(mount, serve, root, model):
    mount("-t", "tmpfs", "-o", "size=4m", "tmpfs", root)
    server = serve(*model)
    udig = server.put(b"kept")
    server.put(b"taken")
    assert server.offer(os.urandom(8 * MIB)) == NO
    with full(root):
        assert server.offer(b"new") == NO
        with server.connect() as blobs, pytest.raises(blobio.NoSpace):
            blobs.put_many([b"a", b"b"])
        assert server.ask("wrap") == NO
        for _ in range(100):
            assert server.get(udig) == b"kept"
        server.await_log("cannot write the records: No space left")
        assert "put sha" in server.log() and "wrap sha" in server.log()
        assert server.take(b"taken") == OK
    server.await_log("records are being written again")
    server.put(b"new")
    (log,) = server.wrap()[1]
    verbs = [record.verb for record in parse_records(server.get(log))]
    assert (verbs.count("get"), verbs.count("wrap")) == (100, 1)
    assert server.scratch() == [] and not (root / "spool/biod.brr.torn").exists()


def test_records_that_outgrow_the_pipe_on_a_full_disk_go_to_the_log(mount, serve, root):
    mount("-t", "tmpfs", "-o", "size=4m", "tmpfs", root)
    server = serve("--prefork", 1)
    udig = server.put(b"x")
    with full(root), server.connect() as blobs:
        assert sum(1 for _ in blobs.get_many([udig] * 10_000)) == 10_000
    lost = server.status()["events"]["unrecorded"]
    assert 0 < lost == server.log().count("record not saved")
    assert len(server.records()) + lost == 10_001


def test_a_read_only_disk(mount, serve, root, model):
    server = serve(*model)
    udig = server.put(b"x")
    server.records()
    for folder in ("data", "spool"):
        mount("--bind", "-o", "ro", root / folder, root / folder)
    assert server.offer(b"y") == server.ask("wrap") == server.ask(f"take {udig}") == NO
    assert server.get(udig) == b"x"
    done = cli("get", udig, "--service", f"fs:{root}")
    assert done.stdout == b"x" and b"warning: records are not being saved" in done.stderr
    server.await_log("Read-only file system", 4)
    for folder in ("data", "spool"):
        run("umount", "--lazy", root / folder)
    server.put(b"y")
    assert len(server.records()) == 6


def test_a_system_without_close_range(serve, model, tmp_path):
    """Each descriptor is then closed by a call of its own, so the range must be short."""
    refuse = "-e", "trace=close_range", "-e", "inject=close_range:error=ENOSYS"
    tracer = need_program("strace"), "-f", "-qq", "-o", tmp_path / "trace", *refuse
    server = serve(*model, under=tracer)
    assert server.get(server.put(b"x")) == b"x"
    ends = re.findall(r"close_range\(\d\d?, (\d+)", (tmp_path / "trace").read_text())
    assert max(map(int, ends), default=0) < 1024


def test_no_descriptors_left(serve, model):
    server = serve(*model)
    udig = server.put(b"x")
    wait_until(lambda: len(server.children("worker")) == (3 if model else 0))
    # A worker that is still starting, or still closing that connection, has other descriptors.
    wait_until(lambda: len({worker.num_fds() for worker in server.children("worker")}) <= 1)
    master = psutil.Process(server.pid)
    usual = master.rlimit(resource.RLIMIT_NOFILE)
    for process in [master, *server.children("worker")]:
        used = {int(name) for name in os.listdir(f"/proc/{process.pid}/fd")}
        lowest_free = min(set(range(99)) - used)
        process.rlimit(resource.RLIMIT_NOFILE, (lowest_free, usual[1]))
    answer = server.offer(b"y")
    # A pool replaces the worker that failed, and a new one has closed the master's descriptors.
    assert answer in ((NO, OK) if model else (NO,))
    server.await_log("Too many open files")
    for process in [master, *server.children("worker")]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.rlimit(resource.RLIMIT_NOFILE, usual)
    assert blob_file(server.root, sha(b"y")).exists() == (answer == OK)
    assert server.get(udig) == b"x" and server.offer(b"y") == OK


def test_a_failing_fork(serve, tmp_path):
    need_root()  # the superuser is exempt from the process limit, so the server must be another
    nobody = pwd.getpwnam("nobody")
    become = [
        need_program("setpriv"),
        "--reuid",
        nobody.pw_uid,
        "--regid",
        nobody.pw_gid,
        "--clear-groups",
    ]
    with tempfile.TemporaryDirectory() as folder:
        server = serve("--user", "nobody", root=Path(folder), log=tmp_path / "log")
        udig = server.put(b"x")
        usual = resource.getrlimit(resource.RLIMIT_NPROC)[0]
        run(*become, "prlimit", "--pid", server.pid, "--nproc=1:")
        server.helper("arborist").kill()
        assert server.ask(f"get {udig}") == NO
        assert b"cannot fork" in server.cli("get", udig, status=3).stderr
        server.await_log("cannot fork the arborist")
        run(
            *become,
            "prlimit",
            "--pid",
            server.pid,
            f"--nproc={'unlimited' if usual < 0 else usual}:",
        )
        assert server.get(udig) == b"x" and server.helper("arborist")
        assert [record.chat for record in server.records()] == ["ok", "no", "ok"]
        server.stop()


@pytest.mark.parametrize("role", ["brr-logger", "arborist", "worker"])
def test_a_killed_child_is_respawned_and_no_record_is_lost(server, role):
    for _ in range(3):
        victim = server.helper(role)
        victim.send_signal(signal.SIGSTOP if role != "worker" else signal.SIGKILL)
        with contextlib.suppress(psutil.NoSuchProcess):
            if role != "worker":
                server.put(b"x")
            victim.kill()
        wait_until(lambda: is_gone(victim))  # noqa: B023
        server.put(b"y")
    log = server.root / "spool/biod.brr"
    wait_until(lambda: log.read_bytes().count(b"\n") == (3 if role == "worker" else 6))
    wait_until(lambda: len(server.children()) == 5)


def test_a_torn_record_is_set_aside(server):
    server.put(b"x")
    server.stop()
    log = server.root / "spool/biod.brr"
    whole = log.read_bytes()
    log.write_bytes(whole + whole[:50])
    server.start()
    server.put(b"y")
    assert len(server.records()) == 2
    with log.open("ab") as file:  # as a killed inetd server would, beside the daemon
        file.write(whole[:-1])
    server.put(b"z")
    assert [record.udig for record in server.records()] == [sha(b"x"), sha(b"y"), sha(b"z")]
    assert log.with_name("biod.brr.torn").read_bytes() == whole[:50] + b"\n" + whole


def test_a_wrap_killed_at_each_step_is_finished_or_undone(serve, root):
    strace, service = need_program("strace"), ("--service", f"fs:{root}")
    puts = 0
    for call in ("fsync", "/^rename"):
        for step in range(1, 40):
            puts += 1
            cli("put", "-", *service, input=b"%d" % puts)
            inject = [
                "-o",
                "/dev/null",
                "-e",
                f"trace={call}",
                "-e",
                f"inject={call}:signal=KILL:when={step}",
            ]
            if run(strace, *inject, BLOBIO, "wrap", *service, status=None).returncode == 0:
                break
        assert 4 < step < 39
    server = serve()
    assert sorted(os.listdir(root / "spool")) == ["biod.brr", "wrap"] and server.scratch() == []
    logs = server.wrap()[1]
    assert_one_chain(server.get, logs)
    assert sum(r.verb == "put" for log in logs for r in parse_records(server.get(log))) == puts


def test_a_failing_fsync_is_never_acknowledged(serve, tmp_path):
    server = serve("--prefork", 1)
    server.stop()
    for step in (1, 2):  # the file's, then a folder's
        inject = [
            "-f",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync",
            "-e",
            f"inject=fsync:error=EIO:when={step}",
        ]
        server = serve("--prefork", 1, under=[need_program("strace"), *inject])
        assert server.offer(b"%d" % step) == NO
        assert blob_file(server.root, sha(b"%d" % step)).exists() == (step == 2)
        assert "Input/output error" in server.log()
        server.kill()


def test_a_disk_below_min_free_does_not_trouble_the_start(serve):
    server = serve("--min-free", "1000000T")
    assert "warning" not in server.log() and server.offer(b"x") == NO
