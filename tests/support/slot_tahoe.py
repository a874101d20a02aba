"""A real Tahoe-LAFS grid on loopback, driven through its web API."""

import contextlib
import http.client
import json
import subprocess
from pathlib import Path
from urllib.parse import quote

import psutil

from support.harness import clean_environment, free_port, need_peer, wait_until

# Tahoe's log port binds every address, and has no setting. Nothing else about Tahoe is changed.
LAUNCHER = """
import socket
from allmydata.util import iputil

def listen_on_loopback(tub):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    tub.listenOn(f"tcp:{port}:interface=127.0.0.1")
    tub.setLocation(f"tcp:127.0.0.1:{port}")
    return port

iputil.listenOnUnused = listen_on_loopback
from allmydata.scripts.runner import run
run()
"""
STARTUP = 120


def _tub():
    port = free_port()
    return f"tub.port = tcp:{port}:interface=127.0.0.1\ntub.location = tcp:127.0.0.1:{port}\n"


class Tahoe(contextlib.ExitStack):
    """An introducer, a client and storage servers. With no servers, the client is its own."""

    def __init__(self, folder, servers=0):
        super().__init__()
        self._python = need_peer("tahoe") / "python"
        self._folder = Path(folder)
        self._processes = []
        self._port = free_port()
        self._web = http.client.HTTPConnection("127.0.0.1", self._port, timeout=STARTUP)
        self.callback(self._web.close)
        self.shares = self._folder / "client/storage/shares"
        try:
            self._start_all(servers)
        except BaseException:
            self.close()
            raise

    def _start_all(self, servers):
        self._start("introducer", "introducer", _tub())
        furl = self._folder / "introducer/private/introducer.furl"
        self._await(lambda: furl.exists() and furl.read_text().strip(), "the introducer")
        # Foolscap is the faster of Tahoe's two storage protocols, so it is the one to beat.
        client = f"[client]\nforce_foolscap = true\nintroducer.furl = {furl.read_text().strip()}\n"
        for number in range(servers):
            self._start(f"s{number}", "client", f"{_tub()}{client}[storage]\nenabled = true\n")
        web = f"web.port = tcp:{self._port}:interface=127.0.0.1\n"
        tub = "tub.port = disabled\ntub.location = disabled\n" if servers else _tub()
        storage = f"[storage]\nenabled = {not servers}\n"
        self.client = self._start("client", "client", web + tub + client + storage)
        self._await(lambda: self._connected() == max(servers, 1), "Tahoe's servers")
        for process in self._processes:
            sockets = psutil.Process(process.pid).net_connections()
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}

    def _start(self, name, kind, settings):
        node = self._folder / name
        (node / "private").mkdir(parents=True, mode=0o700)
        (node / f"tahoe-{kind}.tac").touch()
        (node / "tahoe.cfg").write_text(f"[node]\nnickname = {name}\n{settings}")
        with (node / "output").open("wb") as output:
            process = subprocess.Popen(
                [self._python, "-c", LAUNCHER, "run", node],
                stdin=subprocess.PIPE,  # Tahoe exits when this closes, so none outlives us
                stdout=output,
                stderr=output,
                env=clean_environment(),
            )
        self.enter_context(process)
        self.callback(process.kill)
        self._processes.append(process)
        return process

    def _await(self, condition, what):
        def is_met():
            for process in self._processes:
                assert process.poll() is None, (process.args[-1] / "output").read_text()
            return condition()

        wait_until(is_met, what, STARTUP)

    def _connected(self):
        try:
            servers = json.loads(self.request("GET", "/?t=json"))["servers"]
        except OSError:
            self._web.close()
            return 0
        return sum(each["connection_status"].lower().startswith("connected") for each in servers)

    def request(self, method, path, body=None):
        self._web.request(method, path, body)
        response = self._web.getresponse()
        answer = response.read()
        assert response.status in (200, 201), answer[:2000]
        return answer

    def create(self, data, format):
        return self.request("PUT", f"/uri?format={format}", data).decode()

    def read(self, cap):
        return self.request("GET", f"/uri/{quote(str(cap))}")

    def write(self, cap, data, offset=None):
        place = "" if offset is None else f"?offset={offset}"
        self.request("PUT", f"/uri/{quote(str(cap))}{place}", data)

    def verify(self, cap):
        path = f"/uri/{quote(str(cap))}?t=check&verify=true&output=JSON"
        return json.loads(self.request("POST", path))["results"]
