"""A private Ceph on loopback, and a proxy in front of it that can fail on command."""

import contextlib
import http.client
import http.server
import subprocess
import threading
import uuid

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
        self.s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            aws_access_key_id=access,
            aws_secret_access_key=secret,
            config=Config(request_checksum_calculation="when_required", proxies={}),
        )
        self.s3.create_bucket(Bucket="blobs")


class FaultyProxy(Threaded):
    """`fault` is None, "down" or "throttle". `faults_left` ends it after so many requests."""

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Forwarder)
        self.target = port
        self.port = self.server_address[1]
        self.fault, self.faults_left = None, float("inf")
        self.requests = []
        self.lock = threading.Lock()


class _Forwarder(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def forward(self):
        proxy = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with proxy.lock:
            proxy.requests.append(f"{self.command} {self.path}")
            fault = proxy.faults_left > 0 and proxy.fault
            proxy.faults_left -= bool(fault)
        if fault == "down":
            self.close_connection = True
            return
        if fault == "throttle":
            data = b"<Error><Code>SlowDown</Code><Message>slow down</Message></Error>"
            status, headers = 503, [("Content-Length", len(data))]
        else:
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", proxy.target)) as ceph:
                ceph.request(
                    self.command,
                    self.path,
                    body,
                    {k: v for k, v in self.headers.items() if k != "Expect"},
                )
                response = ceph.getresponse()
                status, data = response.status, response.read()
                headers = [pair for pair in response.getheaders() if pair[0] != "Transfer-Encoding"]
                headers += [("Content-Length", len(data))] * ("Content-Length" not in dict(headers))
        self.send_response_only(status)
        for name, value in headers:
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else data)

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = forward
