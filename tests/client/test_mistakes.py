"""What a newcomer does by mistake or by habit destroys nothing, and gets words that help."""

import contextlib
import fcntl
import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import termios
import tty
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.harness import (
    BIOD,
    BLOBIO,
    MIB,
    clean_environment,
    cli,
    need_program,
    run,
    sha,
    sha256,
    wait_until,
)
from support.old_server import OldServer

from blobio import udig as udigs
from blobio.cli.terminal import is_text
from blobio.errors import UsageError
from blobio.files.listing import parse_entry

BINARY, TEXT = b"\x89PNG\0\1", "naïve\ttext\n".encode()
NAMES = [
    b"plain",
    b" lead and trail ",
    b"new\nline",
    b"back\\slash\\x41",
    b"\xff",
    b"*star",
    b"a) = b",
]


def on_terminal(server, *arguments, stream="stdout", **options):
    """Return the finished command, and what the terminal showed."""
    screen, terminal = pty.openpty()
    tty.setraw(terminal)
    termios.tcsetwinsize(terminal, (24, 100))

    def watch():
        shown = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, MIB):
                shown += chunk
        os.close(screen)
        return shown

    with ThreadPoolExecutor(1) as pool:
        shown = pool.submit(watch)
        try:
            done = server.cli(*arguments, **{stream: terminal}, **options)
        finally:
            os.close(terminal)
    return done, shown.result()


def hex_of(udig):
    return udig.partition(":")[2]


def test_a_take_that_would_keep_no_copy_is_refused(server):
    udig = server.put(TEXT)
    done, shown = on_terminal(server, "take", udig, status=2)
    assert shown == b"" and b"-o FILE" in done.stderr
    run("sh", "-c", f"{BLOBIO} take {udig} --service {server.address} >&-", status=3)
    assert server.has(udig)
    assert on_terminal(server, "take", udig, "-o", "-")[1] == TEXT and not server.has(udig)


@pytest.mark.parametrize("command", ["get", "load"])
def test_a_terminal_gets_binary_output_only_on_request(server, command):
    assert on_terminal(server, command, server.put(TEXT))[1] == TEXT
    done, shown = on_terminal(server, command, server.put(BINARY), status=2)
    assert shown == b"" and b"-o -" in done.stderr
    assert on_terminal(server, command, sha(BINARY), "-o", "-")[1] == BINARY


@given(st.text(st.characters(exclude_categories=["C"])), st.integers(0, 20), st.integers(0, 20))
def test_text_is_text_wherever_it_is_cut(text, start, length):
    chunk = text.encode()[start : start + length]
    assert is_text(chunk) and not is_text(chunk + b"\0") and not is_text(chunk + b"\xff.")


def test_give_keeps_its_own_listing_and_the_stores_files(root, tmp_path):
    (tmp_path / "a").write_bytes(TEXT)
    with (tmp_path / "listing").open("wb") as listing:
        cli("give", "a", "listing", "--service", f"fs:{root}", cwd=tmp_path, stdout=listing)
    assert (tmp_path / "listing").read_text() == f"{sha256(TEXT)}  a\n"
    (stored,) = root.glob("data/sha256/*/*")
    cli("give", stored, "--service", f"fs:{root}", status=2)
    assert stored.read_bytes() == TEXT


def test_a_wrap_waits_until_its_output_is_open(server, tmp_path):
    server.cli("wrap", "-o", tmp_path / "no/such/folder", status=3)
    assert server.records() == []


def test_a_challenge_is_kept_if_the_service_cannot_answer_it(serve, tmp_path):
    empty = serve(listen=["127.0.0.1:0", "http://127.0.0.1:0"])
    closed = serve("--rule", "deny eat from all", root=tmp_path / "closed")
    (tmp_path / "file").write_bytes(TEXT)
    cli("prove", tmp_path / "file", "--prepare", saved := tmp_path / "saved")
    before = saved.read_bytes()
    with OldServer() as old:
        for service in (*empty.addresses, closed.address, old.address):
            cli("prove", "--from", saved, "--service", service, status=1)
            assert saved.read_bytes() == before, service


@pytest.mark.parametrize("is_bulk", [False, True])
def test_a_rerun_clears_what_a_killed_run_left(serve, tmp_path, is_bulk):
    server, out = serve("--max-rate", "1M"), tmp_path / "out"
    quick = ("--service", f"fs:{server.root}")
    udig = cli("put", "-", *quick, input=bytes(40 * MIB)).stdout.split()[0].decode()
    out.mkdir()
    (tmp_path / "listing").write_text(f"{udig}  file\n")
    get = (
        ["get", "--into", out, tmp_path / "listing"]
        if is_bulk
        else ["get", udig, "-o", out / "file"]
    )
    with subprocess.Popen(
        [BLOBIO, *get, "--service", server.address], env=clean_environment()
    ) as slow:
        try:
            (draft,) = wait_until(lambda: [f for f in out.iterdir() if f.stat().st_size])
            slow.send_signal(signal.SIGSTOP)
            cli(*get, *quick)
            assert draft.exists(), "a living run's draft must stay"
        finally:
            slow.kill()
    (out / ".blobio-mine.part").touch()
    cli(*get, *quick)
    assert sorted(os.listdir(out)) == [".blobio-mine.part", "file"]


def test_a_restore_sweeps_a_releases_drafts_but_no_locked_one(server, tmp_path):
    (folder := tmp_path / "out/deep").mkdir(parents=True)
    dead, alive = (folder / f".blobio-{digit * 16}.part" for digit in "ab")
    dead.touch()
    with alive.open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        server.cli("get", "--into", folder.parent, input=f"{server.put(TEXT)}  deep/f\n".encode())
    assert sorted(os.listdir(folder)) == [alive.name, "f"]


def test_a_restore_without_a_listing_makes_no_folder(server, tmp_path):
    server.cli("get", "--into", tmp_path / "out", tmp_path / "typo", status=3)
    server.cli("get", "--into", tmp_path / "out", input=b"not a listing\n", status=2)
    assert b"-o FILE" in server.cli("get", "--into", tmp_path / "out", sha(TEXT), status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_service_settles_a_bare_digest(serve):
    server = serve("--prefork", 2, listen=["127.0.0.1:0", "http://127.0.0.1:0"])
    with server.connect() as blobs:
        digests = [hex_of(blobs.put(name.encode(), algorithm=name)) for name in udigs.ALGORITHMS]
    for service in (*server.addresses, f"fs:{server.root}"):
        assert cli("load", *digests, "--service", service).stdout.decode() == "".join(
            udigs.ALGORITHMS
        )
    assert server.cli("take", digests[1].upper()).stdout == b"blake3"
    assert b"no such blob, as sha256 or blake3" in server.cli("eat", digests[1], status=1).stderr
    wrapped = hex_of(server.wrap()[0])
    server.cli("brr", "check", "--chain", wrapped)
    server.cli("roll", wrapped)
    cli("empty", hex_of(sha(b"")))
    server.cli("put", "--udig", hex_of(sha256(TEXT)), input=TEXT)


def test_a_bare_digest_that_nobody_can_settle_is_called_that(serve):
    with OldServer() as old:
        old.blobs[sha(TEXT)] = TEXT
        assert cli("get", hex_of(sha(TEXT)), "--service", old.address).stdout == TEXT
    server = serve("--rule", "deny eat from all")
    digest = hex_of(server.put(TEXT))
    for command in (["get", digest], ["put", "--udig", digest]):
        said = server.cli(*command, status=2).stderr.decode()
        assert "may be sha or bc160 or btc20" in said and said.split()[-1] == sha(TEXT)


@pytest.mark.parametrize("summer", ["sha256sum", "sha1sum --binary", "sha256sum --tag"])
def test_the_output_of_sha256sum_is_a_listing(server, tmp_path, summer):
    (source := tmp_path / "source").mkdir()
    for name in NAMES:
        (source / os.fsdecode(name)).write_bytes(name)
    program, *flags = summer.split()
    server.cli("put", source, "--algorithm", program.removesuffix("sum"))
    sums = run(need_program(program), *flags, *NAMES, cwd=source).stdout
    (tmp_path / "SUMS").write_bytes(sums)
    server.cli("get", "--into", tmp_path / "out", tmp_path / "SUMS")
    restored = {os.fsencode(path.name): path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert restored == {name: name for name in NAMES}


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1), st.sampled_from(" *"))
def test_any_name_survives_sha256sums_escapes(name, mode):
    escaped = name.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r")
    mark, digest = "\\" * (escaped != name), hex_of(sha256(b""))
    assert parse_entry(f"{mark}{digest} {mode}{escaped}") == (digest, name)
    assert parse_entry(f"{mark}SHA256 ({escaped}) = {digest}") == (sha256(b""), name)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{'a' * 32}  from md5sum", "40 or 64 hex digits"),
        (f"MD5 (f) = {'a' * 32}", "unknown algorithm 'md5'"),
        (f"{'a' * 64} *from\\windows", "separated by /"),
    ],
)
def test_a_line_from_another_tool_names_its_fault(line, words):
    with pytest.raises(UsageError, match=words):
        parse_entry(line)


def test_a_native_address_on_a_web_port_names_the_mix_up(serve, certificate):
    server = serve(*certificate, listen=["http://127.0.0.1:0", "https://127.0.0.1:0"])
    for address in server.addresses:
        native = address.partition("//")[2]
        said = cli("list", "--service", native, "--timeout", 10, status=3).stderr.decode()
        assert "is an HTTP port" in said and address in said


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ([BLOBIO, "gte"], "get"),
        ([BLOBIO, "stauts"], "status"),
        ([BLOBIO, "upload"], "put"),
        ([BLOBIO, "brr", "reprot"], "report"),
        ([BLOBIO, "get", "--ouput=x"], "--output"),
        ([BIOD, "--prefrok", "2"], "--prefork"),
    ],
)
def test_a_typo_gets_a_suggestion(typed, meant):
    assert run(*typed, status=2).stderr.decode().endswith(f"; did you mean {meant}?\n")


def test_a_missing_extras_remedy_needs_no_source_folder():
    script = "import sys, blobio.extras as e; sys.modules['pika'] = None; e.require('posts')"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    remedy = shlex.split(said.rpartition("run: ")[2])
    assert remedy[:4] == [sys.executable, "-m", "pip", "install"]
    assert b"Requirement already satisfied: pika<2" in run(*remedy, "--no-index").stdout


def test_list_as_json(server):
    assert json.loads(server.cli("list", "--json").stdout) == []
    expected = sorted((server.put(blob), len(blob)) for blob in (TEXT, BINARY))
    assert json.loads(server.cli("list", "--json").stdout) == [
        {"udig": udig, "size": size} for udig, size in expected
    ]


def test_a_folders_progress_has_a_total_and_a_time_left(serve, tmp_path):
    server = serve("--max-rate", "6M")
    (tmp_path / "in").mkdir()
    for name in "ab":
        (tmp_path / "in" / name).write_bytes(os.urandom(2 * MIB))
    done, put = on_terminal(server, "put", "in", stream="stderr", cwd=tmp_path)
    _, get = on_terminal(
        server, "get", "--into", "out", stream="stderr", cwd=tmp_path, input=done.stdout
    )
    for shown in (put, get):
        assert re.search(rb"/4.00M \[\d\d:\d\d<", shown), shown
    assert (tmp_path / "out/in/b").read_bytes() == (tmp_path / "in/b").read_bytes()
