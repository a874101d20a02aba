"""Ways to run: by hand, detached, from inetd and under systemd."""

import contextlib
import json
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from support.harness import (
    BIOD,
    CHECKOUT,
    MIB,
    NO,
    OK,
    Wire,
    assert_one_chain,
    clean_environment,
    cli,
    free_port,
    is_gone,
    is_listening,
    live_records,
    need_program,
    need_root,
    parse_records,
    read,
    run,
    sha,
    wait_until,
)

import blobio
import blobio.cacher
import blobio.slots

UNITS = CHECKOUT / "systemd"


@contextlib.contextmanager
def running(*command, port):
    process = subprocess.Popen(
        list(map(str, command)),
        env=clean_environment(),
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        wait_until(lambda: is_listening(port), command[0])
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def over_pipes(root, request, *flags):
    return run(BIOD, "--inetd", "--root", root, *flags, input=request)


def test_term_drains_and_leaves_nothing(serve, model, tmp_path):
    server = serve(*model, listen=["127.0.0.1:0", f"unix:{tmp_path}/s"])
    blob = os.urandom(2 * MIB)
    with server.begin_upload("put", sha(blob)) as upload, server.begin(), server.connect() as idle:
        idle.put(b"x")
        upload.sendall(blob[:-1])
        wait_until(server.scratch)
        family = server.children()
        os.killpg(server.pid, signal.SIGTERM)
        wait_until(lambda: not is_listening(server.port))
        upload.sendall(blob[-1:])
        assert read(upload) == OK
        assert server.process.wait(10) == 0
    assert all(map(is_gone, family))
    assert os.listdir(server.root / "run") == [] and not (tmp_path / "s").exists()
    assert parse_records((server.root / "spool/biod.brr").read_bytes())[-1].udig == sha(blob)


def test_the_grace_time_ends_a_stalled_request_with_a_record(serve, model):
    server = serve(*model, "--grace", "0.2")
    with server.begin_upload("put", sha(b"never")) as upload:
        upload.sendall(bytes(2 * MIB))
        wait_until(server.scratch)
        server.stop()
    assert [record.chat for record in server.records()] == ["no"] and server.scratch() == []


def test_children_leave_when_the_master_is_killed(serve, model):
    server = serve(*model)
    server.put(b"x")
    with server.begin_take(b"x"), server.connect():
        family = server.children()
        server.process.kill()
        wait_until(lambda: all(map(is_gone, family)), "the children", seconds=10)
    assert [
        record.chat for record in parse_records((server.root / "spool/biod.brr").read_bytes())
    ] == ["ok", "ok,no"]
    server.start()
    assert server.has(sha(b"x"))


def test_hup_reloads_with_no_refused_connection(serve, model):
    server = serve(*model)
    udig, is_done = server.put(b"12345"), threading.Event()

    def hammer():
        for _ in range(100_000):
            assert server.get(udig) == b"12345"
            if is_done.is_set():
                return

    with ThreadPoolExecutor(3) as pool:
        hammers = [pool.submit(hammer) for _ in range(3)]
        try:
            for _ in range(5):
                server.configure("max-blob-size = 3")
                assert server.reload()
            server.configure('max-blob-size = 99\nmin-free = "lots"')
            assert not server.reload()
        finally:
            is_done.set()
        for each in hammers:
            each.result()
    assert "old settings stay" in server.log() and "min-free: 'lots'" in server.log()
    assert server.offer(b"1234") == NO and server.offer(b"123") == OK


def test_hup_changes_listeners_and_the_pool(serve, root):
    first, second = free_port(), free_port()
    (root / "etc").mkdir(parents=True)
    (root / "etc/biod.toml").write_text(f'listen = "127.0.0.1:{first}"')
    server = serve(listen=[])
    server.configure(f'listen = ["bio4:127.0.0.1:{first}", "127.0.0.1:{second}"]\nprefork = 2')
    assert server.reload()
    Wire(f"bio4:127.0.0.1:{first}").put(b"x")
    wait_until(lambda: len(server.children("worker")) == 2)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        server.configure(f'listen = "127.0.0.1:{taken.getsockname()[1]}"')
        assert not server.reload()
    assert is_listening(first)
    server.configure(f'listen = "127.0.0.1:{second}"')
    assert server.reload()
    wait_until(lambda: not is_listening(first))
    assert Wire(f"127.0.0.1:{second}").has(sha(b"x"))


@pytest.fixture
def detach(root):
    started = []

    def start(*flags, root=root):
        port = free_port()
        assert (
            run(BIOD, "--daemon", "--root", root, "--listen", f"127.0.0.1:{port}", *flags).stderr
            == b""
        )
        started.append(psutil.Process(int((root / "run/biod.pid").read_text())))
        return Wire(f"127.0.0.1:{port}"), started[-1]

    yield start
    for master in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            master.kill()


def test_a_daemon_is_ready_on_return_and_holds_its_root(root, detach):
    (root / "run").mkdir(parents=True)
    (root / "run/biod.pid").write_text(f"{os.getpid()}\n")  # alive, and no biod
    wire, master = detach()
    wire.put(b"x")
    assert os.getsid(master.pid) != os.getsid(0) and master.cwd() == "/"
    second = run(BIOD, "--daemon", "--root", root, "--port", 0, status=3)
    assert f"already running on {root} (pid {master.pid})".encode() in second.stderr
    taken = run(BIOD, "--daemon", "--root", root / "other", "--listen", wire.address, status=3)
    assert b"Address already in use" in taken.stderr
    master.kill()
    wire, master = detach()
    assert wire.has(sha(b"x"))
    master.terminate()
    wait_until(lambda: is_gone(master))
    assert os.listdir(root / "run") == []


def test_a_daemons_log_rolls_and_reopens(root, detach):
    wire, master = detach("--prefork", 1)
    log = root / "log/biod.log"
    with log.open("ab") as file:
        file.truncate(10 * MIB)
    wait_until(lambda: log.with_name("biod.log.1").exists() and log.exists())
    wire.ask("first")
    assert "'first'" in log.read_text()
    log.rename(root / "moved")
    master.send_signal(signal.SIGHUP)
    wait_until(lambda: log.exists() and "reloaded" in log.read_text())
    wire.ask("second")
    assert "'second'" in log.read_text()


def test_user_drops_root_after_binding(detach):
    need_root()
    nobody = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        root = Path(folder) / "root"
        private = f"{folder}/only-root-can-bind-here"
        flags = ("--user", "nobody", "--listen", f"unix:{private}", "--cacher")
        dead_broker = ("--announce", f"amqp://a:b@127.0.0.1:{free_port()}/", "--exchange", "x")
        wire, master = detach(*flags, *dead_broker, "--listen", "http://127.0.0.1:0", root=root)
        with blobio.connect(f"unix:{private}", algorithm="blake3") as blobs:
            blobs.put_many([b"%d" % n for n in range(50)] + [bytes(6 * MIB)])
            assert len(list(blobs.listing())) == 51
        wire.wrap()
        # Layers that load on use, which this user may be unable to read.
        with blobio.slots.connect([f"unix:{private}"]) as grid:
            assert grid.create(b"slot", k=1, n=1).read() == b"slot"
        with blobio.cacher.connect(root) as cache:
            cache.put("key", b"value")
            assert cache.get("key") == b"value"
        wait_until(lambda: "posts are kept" in (root / "log/biod.log").read_text())
        for process in [master, *master.children()]:
            with contextlib.suppress(psutil.NoSuchProcess):
                assert set(process.uids()) == {nobody.pw_uid} and set(process.gids()) == {
                    nobody.pw_gid
                }
        assert {path.lstat().st_uid for path in root.rglob("*")} == {nobody.pw_uid}
        master.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in (root / "log/biod.log").read_text())
        master.terminate()
        wait_until(lambda: is_gone(master))


def test_a_client_cannot_forge_a_log_line(server):
    server.ask("x\r2026-01-01T00:00:00Z master[1] info: \x1b[2Jforged\x85")
    with server.begin("framed 1\nget\x00\x1b 0 \x9b") as sock:
        sock.shutdown(socket.SHUT_WR)
        read(sock)
    lines = server.log().split("\n")[:-1]
    assert len(lines) == 4 and all(
        line.isprintable() and re.match(r"\S+Z \w+\[\d\d+\]", line) for line in lines
    )


def test_status(serve, model):
    server = serve(*model)
    server.get(server.put(b"12345"))
    server.ask(f"get {sha(b'absent')}")
    status = json.loads(cli("status", "--root", server.root, "--json").stdout)
    assert status["requests"]["get"] == {"ok": 1, "no": 1, "bytes": 5}
    assert (status["pid"], status["bytes_in"], status["bytes_out"]) == (server.pid, 5, 5)
    assert status["uptime_seconds"] > 0 and status["free_bytes"] > 0
    assert {"biod: arborist", "biod: brr-logger"} <= {row["title"] for row in status["processes"]}
    assert re.search(
        rb"\nget +1 +1 +5 B\n.*`- biod: arborist",
        cli("status", "--root", server.root).stdout,
        re.DOTALL,
    )
    server.kill()
    assert (
        json.loads(cli("status", "--root", server.root, "--json", status=1).stdout)["running"]
        is False
    )


def test_inetd_on_pipes_says_only_the_protocol(root):
    blob = os.urandom(2 * MIB)
    udig = sha(blob).encode()
    for request, flags, reply in [
        (b"put " + udig + b"\n" + blob, ["--dialect", "bio4"], OK + OK),
        (b"get " + udig + b"\n", ["--trust-fs"], OK + blob),
        (
            b"framed 1\nget 0 " + udig + b" 0 1\n",
            [],
            b"ok framed 1\npart 1 1\n" + blob[:1] + b"ok 0\n",
        ),
        (b"nonsense\n", [], NO),
    ]:
        done = over_pipes(root, request, *flags)
        assert (done.stdout, done.stderr) == (reply, b"")
    assert [record.netflow[:5] for record in live_records(root)] == ["pipe~"] * 3
    assert "nonsense" in (root / "log/biod.log").read_text()
    done = run(BIOD, "--inetd", "--root", root, "--bogus", input=b"wrap\n", status=2)
    assert (done.stdout, done.stderr) == (NO, b"")


def test_inetd_gives_up_on_a_silent_client(root):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        run(
            BIOD,
            "--inetd",
            "--root",
            root,
            "--request-timeout",
            "0.2",
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
        )
        theirs.close()
        assert read(ours) == b""


def test_inetd_servers_a_daemon_and_fs_clients_keep_one_chain(server):
    def work(number):
        udig = sha(b"%d" % number)
        server.put(b"%d" % number)
        if number % 2:
            name = over_pipes(server.root, b"wrap\n").stdout[3:-1].decode()
        else:
            name = cli("wrap", "--service", f"fs:{server.root}").stdout.decode().strip()
        assert any(udig.encode() in server.get(log) for log in server.get(name).decode().split())
        assert over_pipes(server.root, f"eat {udig}\n".encode()).stdout == OK
        server.wrap()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(12)))
    logs = server.wrap()[1]
    assert len(logs) == 25
    assert_one_chain(server.get, logs)
    verbs = [record.verb for log in logs for record in parse_records(server.get(log))]
    assert (verbs.count("put"), verbs.count("eat")) == (12, 12)


def test_the_shipped_inetd_line_under_real_inetd(root, tmp_path):
    inetd, port = need_program("inetd"), free_port()
    need_root()
    line = (CHECKOUT / "etc/inetd.conf").read_text()
    for shipped, ours in {
        "1797": port,
        " biod /usr/local/bin/biod": f" root {BIOD}",
        "/var/lib/biod": root,
    }.items():
        assert shipped in line
        line = line.replace(shipped, str(ours))
    (tmp_path / "inetd.conf").write_text(line)
    with running(inetd, "-d", tmp_path / "inetd.conf", port=port):
        wire = Wire(f"127.0.0.1:{port}")
        assert wire.get(wire.put(b"x")) == b"x"
        assert wire.ask("nonsense") == NO
        assert cli("get", sha(b"x"), "--service", wire.address).stdout == b"x"
    assert {record.netflow[:5] for record in live_records(root)} == {"tcp4~"}


def test_the_units_verify_and_are_hardened(tmp_path):
    analyze = need_program("systemd-analyze")
    shutil.copytree(UNITS, tmp_path / "units")
    units = [path for path in (tmp_path / "units").iterdir() if path.suffix != ".sysusers"]
    assert run(analyze, "verify", *units).stderr == b""
    services = [path for path in units if path.suffix == ".service"]
    assert len(services) == 3
    for service in services:
        report = run(analyze, "security", "--offline=true", service).stdout.decode()
        assert float(re.search(r"exposure level for \S+: ([\d.]+)", report)[1]) <= 2.0


def test_an_activated_sockets_name_chooses_its_dialect(root, model):
    one, two = free_port(), free_port()
    activate = need_program("systemd-socket-activate")
    with running(
        activate,
        "-l",
        f"127.0.0.1:{one}",
        "-l",
        f"127.0.0.1:{two}",
        "--fdname",
        "biod.socket:bio4",
        BIOD,
        "--root",
        root,
        *model,
        port=two,
    ):
        Wire(f"127.0.0.1:{one}").put(b"1")
        Wire(f"bio4:127.0.0.1:{two}").put(b"2")
        status = json.loads(cli("status", "--root", root, "--json").stdout)
    assert status["listening"] == [f"127.0.0.1:{one}", f"bio4:127.0.0.1:{two}"]


def test_activation_for_each_connection(root):
    port = free_port()
    activate = need_program("systemd-socket-activate")
    with running(
        activate,
        "--accept",
        "--inetd",
        "-l",
        f"127.0.0.1:{port}",
        BIOD,
        "--root",
        root,
        "--inetd",
        port=port,
    ):
        wire = Wire(f"127.0.0.1:{port}")
        assert wire.get(wire.put(b"x")) == b"x"


def test_systemd_hears_readiness_status_watchdog_reload_and_stop(serve):
    name = f"blobio-test-{os.urandom(8).hex()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)

        def hear(words):
            assert any(words in systemd.recv(4096) for _ in range(200))

        server = serve(env={"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": 3_000_000})
        hear(b"READY=1")
        server.put(b"x")
        hear(b"STATUS=1 requests")
        hear(b"WATCHDOG=1")
        os.kill(server.pid, signal.SIGHUP)
        hear(b"RELOADING=1\nMONOTONIC_USEC=")
        hear(b"READY=1")
        server.stop()
        hear(b"STOPPING=1")
