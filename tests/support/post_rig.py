"""What the tests of posts share: a broker, web servers, and subscribers to run against them."""

import contextlib
import hashlib
import http.server
import itertools
import json
import os
import re
import select
import socketserver
import threading
import time
from pathlib import Path
from urllib.parse import unquote

import pika
import pytest

from support.harness import BLOBIO, PATIENCE, cli, dial, wait_until
from support.post_peers import PASSWORD, Daemon, Rabbit, Sr3

ON_RABBIT = pytest.mark.xdist_group("rabbitmq")
_RABBIT = pytest.StashKey()


def md5(data):
    return "d," + hashlib.md5(data).hexdigest()


def files_in(folder):
    """Return each finished file's bytes, by its relative path."""
    found = {}
    for top, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".blobio-")]
        for path in (Path(top, name) for name in names):
            with contextlib.suppress(FileNotFoundError):
                found[str(path.relative_to(folder))] = path.read_bytes()
    return found


def await_files(folder, expected):
    with contextlib.suppress(AssertionError):
        wait_until(lambda: files_in(folder) == expected)
    assert files_in(folder) == expected


def write_files(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return files


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        web, name = self.server, unquote(self.path).lstrip("/")
        if self.command == "GET":
            web.requests.append((name, self.headers["Range"]))
        if web.hook(self, name):
            return
        try:
            data = (web.folder / name).read_bytes()
        except OSError:
            self.answer(404)
            return
        if web.does_ranges and (
            span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        ):
            first, last = int(span[1]), min(int(span[2]), len(data) - 1)
            header = {"Content-Range": f"bytes {first}-{last}/{len(data)}"}
            self.answer(206, data[first : last + 1], header)
        else:
            self.answer(200, data)

    do_HEAD = do_GET

    def answer(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")
        return True


class Web(http.server.ThreadingHTTPServer):
    """Serves a folder and lists its requests. A `hook` that returns true has answered."""

    request_queue_size = 128

    def __init__(self, folder, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.folder = folder
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}/"
        self.requests = []
        self.hook = lambda handler, name: False
        self.does_ranges = True
        self.released = threading.Event()
        folder.mkdir(exist_ok=True)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def hang(self, *_):
        """A hook that holds a request until `released` is set."""
        self.released.wait(4 * PATIENCE)

    def handle_error(self, *_):  # a client that hangs up
        pass

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()


class Relay(socketserver.ThreadingTCPServer):
    """Stands in front of a port, to add TLS or to drop every connection while `is_cut`."""

    daemon_threads = True

    def __init__(self, behind, tls=None):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.is_cut = self.server_address[1], False
        self._behind, self._tls = behind, tls
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, near, _):
        with contextlib.suppress(OSError), dial(f"127.0.0.1:{self._behind}") as far:
            near = self._tls.wrap_socket(near, server_side=True) if self._tls else near
            with near:
                while ready := select.select([near, far], [], [])[0]:
                    if self.is_cut or not (data := ready[0].recv(1 << 16)):
                        return
                    (far if ready[0] is near else near).sendall(data)

    def close(self):
        self.shutdown()
        self.server_close()


class Subscriber(Daemon):
    def set_aside(self):
        path = Path(self.command[self.command.index("--state") + 1], "set-aside.jsonl")
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    def await_aside(self, count):
        wait_until(lambda: len(self.set_aside()) >= count, f"{count} posts set aside")
        return self.set_aside()

    def restart(self):
        self.kill()
        return self.start().await_log("subscribed")


class Tap:
    """A queue that gets a copy of all that an exchange is sent."""

    def __init__(self, rabbit, exchange):
        self._rabbit = rabbit
        self._queue = f"tap.{os.urandom(6).hex()}"
        self._posts = []
        with rabbit.channel() as channel:
            channel.queue_declare(self._queue, durable=True)
            channel.queue_bind(self._queue, exchange, "#")

    def posts(self, count=0):
        """Return the topic, the body's fields and the headers of each post so far."""

        def drain():
            while (got := channel.basic_get(self._queue, auto_ack=True))[0]:
                assert got[1].delivery_mode == 2
                self._posts.append((got[0].routing_key, got[2].decode().split(" "), got[1].headers))
            return len(self._posts) >= count

        with self._rabbit.channel() as channel:
            wait_until(drain, f"{count} posts")
        return list(self._posts)

    def paths(self, count=0):
        return [fields[2] for _, fields, _ in self.posts(count)]


class Network(contextlib.ExitStack):
    """One test's exchange, a web server with its folder, and the folder to mirror into."""

    def __init__(self, rabbit, folder):
        super().__init__()
        self.rabbit = rabbit
        self.folder = folder
        self.exchange = rabbit.new_exchange()
        self.mirror = folder / "mirror"
        self._names = itertools.count()
        self.web = self.new_web()
        self.www = self.web.folder

    def new_web(self, folder=None, **options):
        web = Web(folder or self.folder / f"www{next(self._names)}", **options)
        self.callback(web.close)
        return web

    def own(self, daemon):
        self.callback(self._end, daemon)
        return daemon

    def _end(self, daemon):
        daemon.kill()
        log = daemon.log_path.read_text(errors="replace")
        print(log[-4000:])
        if daemon.command[0] == BLOBIO:
            assert not re.search(f"Traceback|internal error|{PASSWORD}", log)

    def flags(self, exchange=None):
        return "--broker", self.rabbit.url, "--exchange", exchange or self.exchange

    def subscribe(self, *flags, exchange=None, env=None, connected=True):
        name = self.folder / f"subscriber{next(self._names)}"
        if not {"--service", "--directory", "--no-download", "--config"} & set(flags):
            flags += ("--directory", self.mirror)
        if "--state" not in flags:
            flags += ("--state", name)
        command = BLOBIO, "subscribe", *(self.flags(exchange) if connected else ()), *flags
        return self.own(Subscriber(f"{name}.log", *command, env=env)).await_log("subscribed")

    def watch(self, *flags, folder=None):
        command = BLOBIO, "watch", folder or self.www, *self.flags(), "--base-url", self.web.url
        env = {"XDG_STATE_HOME": self.folder / "states"}
        watcher = Daemon(self.folder / "watch.log", *command, *flags, env=env)
        return self.own(watcher).await_log("watching")

    def broker_front(self):
        front = self.enter_context(contextlib.closing(Relay(self.rabbit.port)))
        front.url = self.rabbit.url.replace(f":{self.rabbit.port}/", f":{front.port}/")
        return front

    def post(self, *flags, web=None, paths=("",), exchange=None, **options):
        web = web or self.web
        base = "--base-url", web.url, "--base-dir", web.folder
        paths = [web.folder / path for path in paths]
        return cli("post", *paths, *self.flags(exchange), *base, *flags, **options)

    def send_raw(self, *messages, topic="v02.post"):
        """Publish each body with its headers, by hand."""
        with self.rabbit.channel() as channel:
            channel.confirm_delivery()
            for body, headers in messages:
                properties = pika.BasicProperties("text/plain", headers=headers, delivery_mode=2)
                channel.basic_publish(self.exchange, topic, body, properties)

    def line(self, path, base=None):
        seconds, fraction = divmod(time.time_ns(), 10**9)
        stamp = time.strftime("%Y%m%d%H%M%S", time.gmtime(seconds))
        return f"{stamp}.{fraction:09d} {base or self.web.url} {path}"

    def message(self, path, data=None, base=None, **headers):
        known = {} if data is None else {"sum": md5(data), "parts": f"1,{len(data)},1,0,0"}
        return self.line(path, base), known | headers

    def send(self, path, data=None, base=None, **headers):
        self.send_raw(self.message(path, data, base, **headers))

    def settle(self):
        """Return once the subscriber has begun on all that was sent, and committed since."""
        marker = self.mirror / f"marker{next(self._names)}"
        self.send(marker.name, sum="m,0")
        wait_until(marker.exists, "the marker")
        self.send(marker.name, sum="R,0")
        wait_until(lambda: not marker.exists(), "the marker's removal")

    def tap(self, exchange=None):
        return Tap(self.rabbit, exchange or self.exchange)

    def sr3(self):
        return Sr3(self.folder / f"sr3-{next(self._names)}", self.rabbit, self.exchange)


@pytest.fixture(name="net")
def net_fixture(pytestconfig, tmp_path_factory, tmp_path):
    # A session's fixture would start a broker for each module that imports it.
    if _RABBIT not in pytestconfig.stash:
        pytestconfig.stash[_RABBIT] = Rabbit(tmp_path_factory.mktemp("rabbit"))
        pytestconfig.add_cleanup(pytestconfig.stash[_RABBIT].close)
    with Network(pytestconfig.stash[_RABBIT].await_ready(), tmp_path) as network:
        yield network
