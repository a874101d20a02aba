"""The `blobio` command, as a user runs it."""

import filecmp
import os
import pty
import re
import shutil
import signal
import subprocess
import termios

import pytest
from support.harness import (
    BIOD,
    BLOBIO,
    MIB,
    blob_file,
    cli,
    damage,
    free_port,
    live_records,
    need_program,
    peak_memory,
    run,
    run_measured,
    sha,
    sha256,
    wait_until,
)
from support.old_server import OldServer

from blobio.cli.table import COMMANDS

HELLO = b"hello, world\n"
ODD_NAMES = [
    b"plain",
    b"two  spaces ",
    b" lead",
    b"new\nline",
    b"cr\r",
    b"back\\slash\\x41",
    b"\xff\xfe",
    "naïve €".encode(),
    b"-dash",
    b"#hash",
    b"x" * 255,
    b"a/b/c/deep",
]


def tree(folder):
    return {
        os.path.relpath(os.path.join(place, name), bytes(folder)): open(
            os.path.join(place, name), "rb"
        ).read()
        for place, _, names in os.walk(bytes(folder))
        for name in names
    }


def test_the_c_clients_command_lines(server, tmp_path):
    udig, service = sha(HELLO), ("--service", server.address)
    source, copy = tmp_path / "in", tmp_path / "out"
    source.write_bytes(HELLO)
    assert (
        cli("eat", "--algorithm", "sha", "--input-path", source).stdout == udig[4:].encode() + b"\n"
    )
    assert cli("eat", "--algorithm", "sha", input=HELLO).stdout == udig[4:].encode() + b"\n"
    assert cli("empty", "--algorithm", "sha").stdout == sha(b"")[4:].encode() + b"\n"
    cli("empty", "--udig", sha(b""))
    cli("empty", "--udig", udig, status=1)
    cli("eat", "--udig", udig, *service, status=1)
    assert cli("put", "--udig", udig, *service, "--timeout", 5, input=HELLO).stdout == b""
    done = cli("get", "--udig", udig, *service, "--io-timeout", 0, "--trace")
    assert done.stdout == HELLO and b"> get 0 " + udig.encode() in done.stderr
    cli("take", "--udig", udig, *service, "--output-path", copy)
    cli("get", "--udig", udig, *service, "--output-path", copy, status=2)
    cli("give", "--udig", sha(b"other"), *service, "--input-path", copy, status=1)
    assert copy.read_bytes() == HELLO
    cli("give", "--udig", udig, *service, "--input-path", copy)
    assert not copy.exists()
    cli("take", "--udig", udig, *service, "--output-path", "/dev/null")
    assert os.stat("/dev/null").st_rdev
    cli("roll", "--udig", cli("wrap", *service).stdout.decode(), *service)


def test_short_forms_and_options_on_either_side(server, tmp_path):
    assert (
        cli("--service", server.address, "put", "-", input=HELLO).stdout
        == f"{sha256(HELLO)}  -\n".encode()
    )
    (tmp_path / "out").write_bytes(b"old")
    (tmp_path / "out").chmod(0o600)
    server.cli("get", "-o", tmp_path / "out", f" {sha256(HELLO).upper()} ")
    assert (tmp_path / "out").read_bytes() == HELLO and (
        tmp_path / "out"
    ).stat().st_mode & 0o777 == 0o600
    assert server.cli("get", sha256(HELLO), "--offset", 7, "--length", 5).stdout == b"world"
    assert server.cli("list").stdout == f"{sha256(HELLO)}  13\n".encode()
    (tmp_path / "-x").write_bytes(b"x")
    assert (
        server.cli("give", "--algorithm", "sha", "--", "-x", cwd=tmp_path).stdout
        == f"{sha(b'x')}  -x\n".encode()
    )
    assert not (tmp_path / "-x").exists()


def test_a_bio4_service_gets_sha(serve):
    server = serve(listen=["bio4:127.0.0.1:0"])
    assert server.cli("put", "-", input=HELLO).stdout.split()[0].decode() == sha(HELLO)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["get", sha(b"absent")], 1, "no such blob"),
        (["get", "sha:abc"], 2, "40 lower-case hex digits"),
        (["get"], 2, "a udig is needed"),
        (["get", sha(b""), "--bogus"], 2, "--bogus"),
        (["get", sha(b""), "--service", "x"], 2, "bad address"),
        (["put"], 2, "name the files"),
        (["fetch"], 2, "unknown command"),
        (["put", "no\nfile"], 3, "no\\x0afile: No such file"),
        (["get", sha(b""), "-o", "/no/such/folder"], 3, "/no/such/folder: No such file"),
        (["get", sha(b""), "-o", "/dev/full"], 0, ""),
        (["give", "/dev/null"], 2, "only a regular file"),
        (["fsck", "--root", "/no/such/root"], 3, "is not a root"),
    ],
)
def test_an_error_is_one_line_and_a_status(server, arguments, status, words):
    done = server.cli(*arguments, status=status)
    assert (
        done.stdout == b""
        and done.stderr.count(b"\n") == bool(status)
        and words.encode() in done.stderr
    )


def test_no_server_and_a_full_stdout(server):
    assert (
        b"is biod running" in cli("wrap", "--service", f"127.0.0.1:{free_port()}", status=3).stderr
    )
    with open("/dev/full", "wb") as full:
        done = server.cli("take", server.put(HELLO), stdout=full, status=3)
    assert done.stderr == b"blobio: No space left on device\n" and server.has(sha(HELLO))


@pytest.mark.parametrize(
    "command", [*([BLOBIO, name] for name in COMMANDS), [BLOBIO], [BIOD]], ids=lambda c: c[-1][-9:]
)
def test_help_has_a_usage_and_an_example(command):
    assert re.match(
        rb"usage: (blobio|biod) .*\nexample:\n  \S", run(*command, "--help").stdout, re.DOTALL
    )


@pytest.mark.parametrize("kind", ["server", "fs", "old"])
def test_any_file_name_round_trips(kind, serve, root, tmp_path):
    source = tmp_path / "source"
    for name in ODD_NAMES:
        path = source / os.fsdecode(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(name * (MIB if name == b"plain" else 1))
    (source / "empty").touch()
    expected = tree(source)
    (source / "link").symlink_to("/etc/hostname")
    (source / "hollow").mkdir()
    os.mkfifo(source / "fifo")
    with OldServer() as old:
        service = {"fs": f"fs:{root}", "old": old.address}.get(kind) or serve().address
        done = cli("put", ".", "--service", service, "--algorithm", "sha", cwd=source)
        cli("get", "--into", tmp_path / "new/copy", "--service", service, input=done.stdout)
    assert tree(tmp_path / "new/copy") == expected
    assert done.stderr.decode().splitlines() == [
        "blobio: skipped ./fifo: a named pipe",
        "blobio: skipped ./hollow: an empty folder",
        "blobio: skipped ./link: a symbolic link",
    ]


def test_a_large_folder_round_trips_and_a_second_run_moves_nothing(server, tmp_path):
    library = os.path.dirname(os.__file__)
    folders = [f"{library}/{name}" for name in ("email", "encodings", "asyncio", "xml", "json")]
    for folder in folders:
        shutil.copytree(folder, tmp_path / "in" / os.path.basename(folder))
    (tmp_path / "in/large").write_bytes(os.urandom(3 * MIB))
    listing = server.cli("put", "../in", "--jobs", 3, cwd=tmp_path / "in").stdout
    server.cli("get", "--into", tmp_path / "out", "--jobs", 3, input=listing)
    copy = tmp_path / "out" / str(tmp_path / "in")[1:]
    assert tree(copy) == tree(tmp_path / "in") and len(tree(copy)) > 200
    before = len(server.records())
    (copy / "large").write_bytes(b"spoiled")
    damaged = blob_file(server.root, sha256((copy / "json/tool.py").read_bytes()))
    damage(damaged)
    assert server.cli("put", tmp_path / "in").stdout == listing
    server.cli("get", "--into", tmp_path / "out", input=listing)
    moved = [(r.verb, r.size) for r in server.records()[before:] if r.verb != "eat"]
    assert moved == [("put", damaged.stat().st_size), ("get", 3 * MIB)]
    assert filecmp.cmp(copy / "large", tmp_path / "in/large", shallow=False)


def test_a_restore_stays_inside_its_folder_and_goes_on_past_bad_lines(server, tmp_path):
    inside, outside = tmp_path / "inside", tmp_path / "outside"
    inside.mkdir()
    outside.mkdir()
    (outside / "victim").write_bytes(b"safe")
    (inside / "door").symlink_to(outside)
    (inside / "link").symlink_to(outside / "victim")
    udig = server.put(HELLO)
    paths = [
        "../outside/a",
        "x/../../outside/b",
        "\\x2e\\x2e/outside/c",
        "door/d",
        "link",
        f"{outside}/e",
        ".",
        "nul\\x00",
        "good",
    ]
    listing = (
        "".join(f"{udig}  {path}\n" for path in paths) + f"junk\n{udig}\n{sha(b'absent')}  lost\n"
    )
    done = server.cli("get", "--into", inside, input=listing.encode(), status=3)
    assert tree(outside) == {b"victim": b"safe"}
    assert set(tree(inside)) == {b"link", b"good", bytes(outside / "e")[1:]}
    assert done.stderr.count(b"\n") == 9 and b"line 10" in done.stderr


def test_the_listing_is_not_stored_in_itself(server, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_bytes(HELLO)
    with (tmp_path / "in/listing").open("wb") as listing:
        done = server.cli("put", ".", cwd=tmp_path / "in", stdout=listing)
    assert b"skipped ./listing" in done.stderr
    assert (tmp_path / "in/listing").read_text() == f"{sha256(HELLO)}  ./a\n"


def test_take_syncs_its_copy_before_it_says_ok(server, tmp_path):
    trace = tmp_path / "trace"
    run(
        need_program("strace"),
        "-fo",
        trace,
        "-e",
        "trace=fsync,/rename,sendto",
        BLOBIO,
        "take",
        server.put(HELLO),
        "-o",
        tmp_path / "out",
        "--service",
        server.address,
    )
    steps = re.findall(r'fsync|rename|"ok 0', trace.read_text())
    assert steps == ["fsync", "rename", "fsync", '"ok 0']


def test_a_closed_pipe_is_quiet(server):
    udig = server.put(os.urandom(4 * MIB))
    done = run("sh", "-c", f"{BLOBIO} take {udig} --service {server.address} | head -c 1")
    assert done.stderr == b"" and server.has(udig)


@pytest.mark.parametrize("is_bulk", [False, True])
def test_ctrl_c_is_quiet_and_leaves_no_file(serve, tmp_path, is_bulk):
    server = serve("--max-rate", "2M")
    udig = (
        cli("put", "-", "--service", f"fs:{server.root}", input=os.urandom(40 * MIB))
        .stdout.split()[0]
        .decode()
    )
    out = tmp_path / "out"
    out.mkdir()
    (tmp_path / "listing").write_text("".join(f"{udig}  {n}\n" for n in range(200)))
    arguments = ["--into", out, "--jobs", "2"] if is_bulk else [udig, "-o", out / "file"]
    with (tmp_path / "listing").open() as stdin:
        process = subprocess.Popen(
            [BLOBIO, "get", *arguments, "--service", server.address],
            stdin=stdin,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    wait_until(lambda: sum(file.stat().st_size > 0 for file in out.iterdir()) == 1 + is_bulk)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate()[1] == b"" and process.returncode == 130
    assert os.listdir(out) == []


def test_progress_shows_on_a_terminal_only(serve, tmp_path):
    server = serve("--max-rate", "4M")
    command = ["get", server.put(os.urandom(3 * MIB)), "-o", tmp_path / "out"]
    assert server.cli(*command).stderr == b""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    server.cli(*command, stderr=terminal)
    assert b"%|" in os.read(screen, 65536)


def test_memory_does_not_grow_with_the_blob(server, tmp_path):
    with (tmp_path / "in").open("wb") as file:
        file.truncate(300 * MIB)

    def peak(*arguments, **options):
        memory, output = run_measured(BLOBIO, *arguments, "--service", server.address, **options)
        assert memory < 64 * MIB
        return output

    with (tmp_path / "in").open("rb") as stdin:
        udig = peak("put", "-", stdin=stdin).split()[0]
    peak("take", udig, "-o", tmp_path / "out")
    assert peak("give", tmp_path / "out").split()[0] == udig
    assert max(peak_memory(child.pid) for child in server.children()) < 64 * MIB
    blob_file(server.root, udig.decode()).unlink()


def test_sync_copies_what_is_lacking(server, serve, tmp_path):
    other = serve(root=tmp_path / "other")
    items = [b"%d" % n for n in range(1200)] + [os.urandom(2 * MIB)]
    with server.connect(algorithm="sha") as source, other.connect(algorithm="sha") as target:
        source.put_many(items)
        target.put_many(items[:200])
        assert (
            cli("sync", server.address, other.address).stdout
            == b"copied 1,001 blobs (2.0 MiB); 200 already there\n"
        )
        assert list(target.listing()) == list(source.listing())
    damage(blob_file(other.root, sha(b"7")))
    done = cli("sync", other.address, f"fs:{tmp_path}/third", status=1)
    assert done.stdout.startswith(b"copied 1,200 blobs") and sha(b"7").encode() in done.stderr
    assert sum(record.verb == "put" for record in live_records(tmp_path / "third")) == 1200
    assert cli("sync", f"fs:{tmp_path}/third", other.address).stdout.startswith(b"copied 0 blobs")
    cli("sync", f"fs:{tmp_path}/typo", other.address, status=3)


def test_sync_to_an_old_server(server):
    with OldServer() as old:
        old.blobs[server.put(b"a")] = b"a"
        server.put(b"b")
        assert (
            cli("sync", server.address, old.address).stdout
            == b"copied 1 blob (1 B); 1 already there\n"
        )
        assert old.blobs[sha(b"b")] == b"b"
        assert b"cannot list" in cli("sync", old.address, server.address, status=1).stderr


def test_fsck_quarantines_beside_a_live_server_and_repairs(server, serve, tmp_path):
    mirror = serve(root=tmp_path / "mirror")
    items = [b"%d" % n for n in range(2500)] + [os.urandom(2 * MIB)]
    with server.connect() as blobs:
        udigs = blobs.put_many(items)
    assert (
        cli("fsck", "--root", server.root).stdout == b"checked 2,501 blobs (2.0 MiB): 0 damaged\n"
    )
    for udig in (udigs[3], udigs[-1]):
        damage(blob_file(server.root, udig))
    mirror.put(items[-1], udigs[-1])
    report = cli("fsck", "--root", server.root, "--jobs", 3, status=1).stdout.decode()
    assert sorted(re.findall(r"damaged (\S+): moved", report)) == sorted([udigs[3], udigs[-1]])
    assert not server.has(udigs[3])
    repair = ("fsck", "--root", server.root, "--repair-from", mirror.address)
    assert cli(*repair, status=1).stdout.endswith(b"1 repaired\n")
    mirror.put(items[3], udigs[3])
    assert cli(*repair).stdout.endswith(b"1 repaired\n")
    assert server.get(udigs[3]) == items[3] and server.get(udigs[-1]) == items[-1]
