"""What the benchmarks run on: servers, the load generator, and interleaved rounds."""

import contextlib
import os
import shutil
import statistics
import struct
import subprocess
import sys
import time
from pathlib import Path

from support.harness import OK, Server, free_port, is_listening, run, sha, wait_until

from blobio.address import parse_address

NGINX_CONF = """
daemon off; {user} worker_processes auto; pid {folder}/pid; error_log {folder}/error.log;
events {{ worker_connections 1024; }}
http {{
    access_log {folder}/access.log; sendfile on; keepalive_requests 1000000;
    client_max_body_size 0; client_body_temp_path {folder}/tmp;
    proxy_temp_path {folder}/tmp; fastcgi_temp_path {folder}/tmp;
    uwsgi_temp_path {folder}/tmp; scgi_temp_path {folder}/tmp;
    server {{ listen 127.0.0.1:{port} backlog=4096; root {folder}/www; dav_methods PUT; }}
}}
"""


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if not path:
        sys.exit(f"the benchmark needs the program {name}")
    return path


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def random_blobs(count, size):
    return [os.urandom(size) for _ in range(count)]


def _step(kind, data=b""):
    return [struct.pack("=cQ", kind, len(data)), data]


def _conversation(address, verb, blob):
    udig = sha(blob)
    if address.startswith("http"):
        path = f"/blobs/{udig}" if address.endswith("/blobs") else f"/{udig[4:]}"
        body = blob if verb == "put" else b""
        head = f"{verb.upper()} {path} HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        upload = _step(b"S", body) + _step(b"H")
        return _step(b"S", head) + upload + (_step(b"E", blob) if verb == "get" else [])
    steps = _step(b"S", f"{verb} {udig}\n".encode())
    if verb == "get":
        return steps + _step(b"E", OK) + _step(b"E", blob)
    go_ahead = _step(b"E", OK) if address.startswith("bio4:") else []
    return steps + go_ahead + _step(b"S", blob) + _step(b"E", OK)


class Rig(contextlib.ExitStack):
    def __init__(self, folder, options):
        super().__init__()
        self.folder = Path(folder)
        self.options = options
        self._replay = self.folder / "replay"
        self._count = 0
        run(
            program("cc"),
            "-O2",
            "-pthread",
            "-o",
            self._replay,
            Path(__file__).with_name("replay.c"),
        )

    def new_folder(self, name):
        self._count += 1
        folder = self.folder / f"{name}-{self._count}"
        folder.mkdir()
        return folder

    def biod(self, *flags, root=None, **options):
        server = Server(root or self.new_folder("root"), *flags, **options)
        self.callback(server.kill)
        return server

    def nginx(self):
        """Return its address, and the folder that it serves."""
        folder, port = self.new_folder("nginx"), free_port()
        (folder / "www").mkdir()
        user = "user root;" if os.geteuid() == 0 else ""
        (folder / "conf").write_text(NGINX_CONF.format(folder=folder, port=port, user=user))
        process = subprocess.Popen(
            [program("nginx"), "-e", folder / "error.log", "-c", folder / "conf"]
        )
        self.callback(process.wait)
        self.callback(process.terminate)
        wait_until(lambda: is_listening(port), "nginx")
        return f"http://127.0.0.1:{port}", folder / "www"

    def peers(self):
        found = {"nginx": self.nginx()[0]}
        return found | ({"bio4d": self.options.bio4d} if self.options.bio4d else {})

    def replay(self, address, verb, blobs, clients, repeats=1):
        """Put or get each blob on a connection of its own. Return the seconds taken."""
        script = self.folder / "script"
        with script.open("wb") as file:
            for blob in blobs:
                file.writelines(_step(b"C") + _conversation(address, verb, blob) + _step(b"Z"))
        os.sync()  # no contender pays for what another left unwritten
        port = parse_address(address.removesuffix("/blobs")).port
        return float(run(self._replay, script, port, clients, repeats).stdout)

    def race(self, title, unit, contenders, rounds=None):
        """Run the contenders in turn, round after round. Print and return each one's figures."""
        figures = {name: [] for name in contenders}
        order = list(contenders)
        for _ in range(rounds or self.options.rounds):
            for name in order:
                figures[name].append(contenders[name]())
            order.append(order.pop(0))
        print(f"\n{title}")
        for name, values in figures.items():
            low, middle, high = min(values), statistics.median(values), max(values)
            digits = 0 if middle >= 100 else 2
            print(
                f"  {name:<30}{middle:>12,.{digits}f} {unit:<10}"
                f"({low:,.{digits}f} to {high:,.{digits}f})",
                flush=True,
            )
        return Race(figures)


class Race:
    def __init__(self, figures):
        self.figures = figures

    def compare(self, ours, peer, at_least=None, at_most=None):
        """Print the median of each round's ratio, beside its target."""
        if peer not in self.figures:
            print(f"  -> {ours} / {peer}: not run; give the peer's address")
            return
        pairs = zip(self.figures[ours], self.figures[peer], strict=True)
        ratio = statistics.median(mine / theirs for mine, theirs in pairs)
        verdict = ""
        if at_least is not None:
            verdict = f"target {at_least}x or more: {'met' if ratio >= at_least else 'MISSED'}"
        if at_most is not None:
            verdict = f"target {at_most}x or less: {'met' if ratio <= at_most else 'MISSED'}"
        print(f"  -> {ours} / {peer} = {ratio:.2f}x  {verdict}", flush=True)
