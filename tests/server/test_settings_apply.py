"""Under a reload, activation, inetd and --daemon, a setting applies or the log says why not."""

import json
import os
import re
import signal
import socket
import sys

import psutil
import pytest
from support.harness import (
    BIOD,
    CHECKOUT,
    NO,
    OK,
    Wire,
    cli,
    free_port,
    is_gone,
    parse_records,
    read,
    run,
    sha,
    wait_until,
)

from biod.settings.reader import read_settings

# What systemd does. Each argument before the -- is NAME=HOST:PORT, or NAME=PATH.
ACTIVATE = """
import os, socket, sys
end = sys.argv.index("--")
names, places = zip(*(word.split("=") for word in sys.argv[1:end]))
for place in places:
    host, _, port = place.rpartition(":")
    if port.isdigit():
        sock = socket.create_server((host, int(port)))
    else:
        sock = socket.create_server(place, family=socket.AF_UNIX)
    os.set_inheritable(sock.detach(), True)
os.environ.update(
    LISTEN_PID=str(os.getpid()), LISTEN_FDS=str(len(names)), LISTEN_FDNAMES=":".join(names)
)
os.execv(sys.argv[end + 1], sys.argv[end + 1 :])
"""


def activated(*sockets):
    return sys.executable, "-c", ACTIVATE, *sockets, "--"


def configure(root, text):
    (root / "etc").mkdir(parents=True, exist_ok=True)
    (root / "etc/biod.toml").write_text(text)


def listening(root):
    return json.loads(cli("status", "--root", root, "--json").stdout)["listening"]


def test_a_daemon_serves_its_activated_socket(root):
    address = f"127.0.0.1:{free_port()}"
    run(
        *activated(f"bio4={address}"),
        BIOD,
        "--root",
        root,
        "--daemon",
        "--listen",
        f"unix:{root}/s",
    )
    master = psutil.Process(int((root / "run/biod.pid").read_text()))
    try:
        Wire(f"bio4:{address}").put(b"x")
    finally:
        master.terminate()
        wait_until(lambda: is_gone(master))


def test_listen_may_name_an_activated_socket_and_choose_its_dialect(serve, root, tmp_path):
    first, second, path = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}", tmp_path / "s"
    configure(root, f'listen = ["bio4:{first}", "{second}", "unix:{path}"]\nsocket-mode = "600"')
    server = serve(listen=[], under=activated(f"a={first}", f"http={second}", f"b={path}"))
    assert listening(root) == [f"bio4:{first}", f"http://{second}", f"unix:{path}"]
    assert f"listen {second} is served by the activated socket http://{second}" in server.log()
    assert f"socket-mode is ignored for unix:{path}" in server.log()
    server.put(b"x")
    server.configure("")
    assert server.reload() and Wire(first).put(b"y")
    server.configure('dialect = "bio4"')
    assert server.reload()
    assert listening(root) == [f"bio4:{first}", f"http://{second}", f"bio4:unix:{path}"]
    server.configure('dialect = "https"')
    assert not server.reload()


def test_a_reload_still_knows_of_an_activated_gateway(serve):
    broker = ("--announce", f"amqp://a:b@127.0.0.1:{free_port()}/")
    assert serve(*broker, listen=[], under=activated(f"http=127.0.0.1:{free_port()}")).reload()


def test_inetd_refuses_a_listening_socket(root):
    launch = activated(f"a=127.0.0.1:{free_port()}")
    assert run(*launch, BIOD, "--root", root, "--inetd", status=2).stdout == NO


def test_inetd_serves_a_connection_that_is_passed_as_a_listener_would_be(root):
    ours, theirs = socket.socketpair()
    launch = 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null'
    with ours, theirs:
        ours.sendall(f"put {sha(b'x')}\nx".encode())
        run("sh", "-c", launch, "sh", BIOD, "--root", root, "--inetd", stdin=theirs)
        assert read(ours, 3) == OK


def test_a_reload_applies_socket_mode(serve, root, tmp_path):
    configure(root, 'socket-mode = "666"')
    server = serve("--cacher", listen=[f"unix:{tmp_path}/s"])
    os.umask(umask := os.umask(0))
    for text, mode in (('socket-mode = "600"', 0o600), ("", 0o777 & ~umask)):
        server.configure(text)
        assert server.reload()
        sockets = [tmp_path / "s", *root.glob("run/bcdb*")]
        assert len(sockets) > 1 and {path.stat().st_mode & 0o777 for path in sockets} == {mode}


def test_reload_reports_the_outcome(serve, root):
    server = serve()
    for text, words in {'prefork = "x"': b"'x'", 'log-file = "/dev/null/x"': b"/dev/null"}.items():
        server.configure(text)
        assert words in cli("reload", "--root", root, status=2).stderr
    server.configure('log-file = "log/other"\ndaemon = true')
    assert b"daemon changes only at a restart" in cli("reload", "--root", root).stderr
    assert "reloaded" in (root / "log/other").read_text() and "reloaded" not in server.log()
    server.configure("")
    cli("reload", "--root", root)
    assert "reloaded" in server.log()
    server.stop()
    cli("reload", "--root", root, status=1)


@pytest.mark.parametrize(
    ("text", "flags", "notices"),
    [
        ("prefork = 2", "--prefork 3", ["prefork in etc/biod.toml is ignored"]),
        ("prefork = 2", "--prefork 2", []),
        ("port = 1", "--listen localhost:2", ["port in etc/biod.toml is ignored"]),
        ("daemon = true", "--in-foreground", ["daemon in etc/biod.toml is ignored"]),
        ('write-token = "x"', "", ["write-token is ignored: no listener is http or https"]),
        ('write-token = "x"', "--dialect http", []),
        ('tls-cert = "c"', "--listen http://localhost:1", ["tls-cert is ignored"]),
        ('dialect = "bio4"', "--listen localhost:1", ["dialect is ignored"]),
        ('socket-mode = "600"', "", ["socket-mode is ignored"]),
        ('socket-mode = "600"', "--cacher", []),
        ('cacher-size = "1G"\ncacher = false', "", ["cacher-size is ignored"]),
        ("prefork = 2\nretain = true", "--inetd", ["prefork is ignored: --inetd"]),
        ('prune-every = "1d"', "--inetd", ["prune-every is ignored: --inetd"]),
        ('prune-every = "1d"', "--read-only", ["prune-every is ignored"]),
        ("cacher = true", "--inetd", ["--inetd starts no cacher"]),
    ],
)
def test_a_setting_with_no_effect_gets_a_notice(root, text, flags, notices):
    configure(root, text)
    found = read_settings(["biod", "--root", str(root), *flags.split()], "/")["notices"]
    assert len(found) == len(notices) and all(map(str.startswith, found, notices)), found


def test_inetd_logs_its_notices_once(root):
    for text, count in (("grace = 1", 1), ("grace = 1", 1), ("grace = 1\nprefork = 1", 2)):
        configure(root, text)
        run(BIOD, "--root", root, "--inetd")
        assert (root / "log/biod.log").read_text().count("grace is ignored") == count


@pytest.mark.parametrize("name", ["systemd/biod.service", "Makefile"])
def test_the_documented_starts_use_a_pool_that_the_file_can_change(root, name):
    (flags,) = re.findall(r"biod --root \S+ .*(--default \S+)", (CHECKOUT / name).read_text())
    command = ["biod", "--root", str(root), *flags.split()]
    assert read_settings(command, "/")["prefork"] >= 4
    configure(root, "prefork = 0")
    settings = read_settings(command, "/")
    assert (settings["prefork"], settings["notices"]) == (0, [])


def test_the_units_way_of_killing_keeps_the_last_records(serve, model):
    """Once the master is dead, KillMode=control-group sends TERM to the rest, and waits."""
    assert "\nKillMode=control-group\n" in (CHECKOUT / "systemd/biod.service").read_text()
    server = serve(*model)
    udigs = [server.put(b"%d" % number) for number in range(20)]
    family = server.children()
    server.process.kill()
    server.process.wait()
    os.killpg(server.pid, signal.SIGTERM)
    wait_until(lambda: all(map(is_gone, family)))
    assert [r.udig for r in parse_records((server.root / "spool/biod.brr").read_bytes())] == udigs
