"""A private Ceph on loopback, and a proxy in front of it that can fail on command."""

import contextlib
import http.client
import http.server
import os
import select
import socket
import socketserver
import subprocess
import uuid
from collections import namedtuple
from urllib.parse import parse_qsl, unquote, urlsplit

import boto3
from botocore.config import Config

from support.harness import (
    clean_environment,
    free_port,
    is_listening,
    need_program,
    run,
    wait_until,
)
from support.old_server import Threaded

KEYS = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test-secret"}
_BURY = ["setpriv", "--pdeathsig", "KILL"]  # the daemons must not outlive a killed test run


def aws_environment(port):
    return KEYS | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    }


def _settings(folder, cluster, monitor, port):
    options = {
        "fsid": cluster,
        "mon_host": monitor,
        "public_addr": "127.0.0.1",
        "cluster_addr": "127.0.0.1",
        "ms_mon_client_mode": "crc",
        "mon_allow_pool_size_one": "true",
        "mon_data_avail_crit": 0,
        "osd_pool_default_size": 1,
        "osd_pool_default_pg_num": 1,
        "osd_pool_default_pgp_num": 1,
        "osd_crush_chooseleaf_type": 0,
        "osd_objectstore": "memstore",
        "memstore_device_bytes": 8 << 30,
        "run_dir": folder,
        "admin_socket": '""',
        "log_file": folder / "$name.log",
        "mon_cluster_log_file": folder / "cluster.log",
        "mon_data": folder / "mon",
        "osd_data": folder / "osd",
        "rgw_data": folder,
        "rgw_frontends": f"beast endpoint=127.0.0.1:{port} tcp_nodelay=1",
        **{f"auth_{side}_required": "none" for side in ("cluster", "service", "client")},
    }
    return "[global]\n" + "".join(f"{name} = {value}\n" for name, value in options.items())


class Ceph(contextlib.ExitStack):
    def start(self, folder):
        """$BLOBIO_TEST_CEPH may give the port of one that an earlier call has started."""
        if port := os.environ.get("BLOBIO_TEST_CEPH"):
            self.port = int(port)
        else:
            self._start_daemons(folder)
        self._connect()

    def _start_daemons(self, folder):
        for program in ("ceph", "ceph-mon", "ceph-osd", "radosgw", "radosgw-admin", "monmaptool"):
            need_program(program)
        self.port, cluster, monitor = free_port(), uuid.uuid4(), f"v2:127.0.0.1:{free_port()}"
        (folder / "ceph.conf").write_text(_settings(folder, cluster, monitor, self.port))
        (folder / "osd").mkdir()
        env = {"CEPH_CONF": folder / "ceph.conf"}

        def daemon(*command):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(
                [*_BURY, *command, "-f"], env=clean_environment(**env), **quiet
            )
            self.callback(process.wait)
            self.callback(process.kill)

        run(
            "monmaptool",
            "--create",
            "--addv",
            "a",
            f"[{monitor}]",
            "--fsid",
            cluster,
            folder / "map",
            env=env,
        )
        run("ceph-mon", "-i", "a", "--mkfs", "--monmap", folder / "map", env=env)
        daemon("ceph-mon", "-i", "a")
        run("ceph", "osd", "create", env=env)
        run("ceph-osd", "-i", "0", "--mkfs", env=env)
        daemon("ceph-osd", "-i", "0")
        access, secret = KEYS.values()
        run(
            "radosgw-admin",
            "user",
            "create",
            "--uid=test",
            "--display-name=test",
            f"--access-key={access}",
            f"--secret-key={secret}",
            env=env,
        )
        daemon("radosgw")
        wait_until(lambda: is_listening(self.port), "radosgw", seconds=120)

    def _connect(self):
        access, secret = KEYS.values()
        self.s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            aws_access_key_id=access,
            aws_secret_access_key=secret,
            config=Config(request_checksum_calculation="when_required", proxies={}),
        )
        self.s3.create_bucket(Bucket="blobs")

    def keys(self, prefix):
        """Return the keys under a prefix, without it."""
        pages = self.s3.get_paginator("list_objects_v2").paginate(
            Bucket="blobs", Prefix=f"{prefix}/"
        )
        return {
            item["Key"][len(prefix) + 1 :] for page in pages for item in page.get("Contents", ())
        }


Seen = namedtuple("Seen", "method key query headers body")
Reply = namedtuple("Reply", "status body headers", defaults=(b"", {}))
DROP, DROP_ANSWER = "drop", "drop the answer"


def error(status, code):
    return Reply(status, f"<Error><Code>{code}</Code><Message>injected</Message></Error>".encode())


class FaultyProxy(Threaded):
    """`rule` sees each request, and may return a Reply to give in Ceph's place, or a DROP.

    With `cut_after`, no more than that many bytes of any body are sent.
    """

    request_queue_size = 256

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Forwarder)
        self.target = port
        self.port = self.server_address[1]
        self.rule = lambda request: None
        self.garble = lambda body: body
        self.cut_after = None
        self.requests = []
        self.sent = 0

    def count(self, method, key=""):
        return sum(seen.method == method and key in seen.key for seen in self.requests)


class _Forwarder(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def forward(self):
        proxy, url = self.server, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        seen = Seen(
            self.command, unquote(url.path)[1:].partition("/")[2], query, self.headers, body
        )
        proxy.requests.append(seen._replace(body=None))
        verdict = proxy.rule(seen)
        reply = self._ask_ceph(proxy.garble(body)) if verdict in (None, DROP_ANSWER) else verdict
        if verdict in (DROP, DROP_ANSWER):
            self.close_connection = True
            return
        self.send_response_only(reply.status)
        for name, value in ({"Content-Length": len(reply.body)} | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        data = b"" if self.command == "HEAD" else reply.body[: proxy.cut_after]
        self.close_connection = self.command != "HEAD" and len(data) < len(reply.body)
        proxy.sent += len(data)
        self.wfile.write(data)

    def _ask_ceph(self, body):
        with contextlib.closing(
            http.client.HTTPConnection("127.0.0.1", self.server.target)
        ) as ceph:
            headers = {name: value for name, value in self.headers.items() if name != "Expect"}
            ceph.request(self.command, self.path, body, headers)
            response = ceph.getresponse()
            headers = {k: v for k, v in response.getheaders() if k != "Transfer-Encoding"}
            return Reply(response.status, response.read(), headers)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward


class Tunnel(Threaded):
    """An HTTP proxy that notes each CONNECT's target, and leads to one port on loopback."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Tunneller)
        self.target = port
        self.targets = []


class _Tunneller(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.targets.append(self.rfile.readline().split()[1].decode())
        while self.rfile.readline().strip():
            pass
        with socket.create_connection(("127.0.0.1", self.server.target)) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            ends = {self.connection: far, far: self.connection}
            while data := (source := select.select(list(ends), [], [])[0][0]).recv(1 << 18):
                ends[source].sendall(data)
