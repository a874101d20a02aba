"""Speaking HTTP to a gateway."""

import base64
import http.client
import json
import os
import socket

from prometheus_client.parser import text_string_to_metric_families

from support.harness import dial, need, need_program, read, run, sha256

WEB = ["http://127.0.0.1:0", "127.0.0.1:0"]


class Web:
    """One kept-alive connection. The headers that it is made with go in each request."""

    def __init__(self, server, **headers):
        self.headers = headers
        self.server = server
        self.connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=30)

    def __call__(self, method, path, body=None, **headers):
        self.connection.request(
            method,
            path,
            body,
            {k.replace("_", "-"): v for k, v in (self.headers | headers).items()},
        )
        self.response = self.connection.getresponse()
        self.body = self.response.read()
        return self.response.status

    def header(self, name):
        return self.response.getheader(name)

    def json(self, method, path, document=None, status=200, **headers):
        body = None if document is None else json.dumps(document)
        assert self(method, path, body, **headers) == status, self.body
        return json.loads(self.body)

    def batch(self, top, operation, *objects):
        """Return each LFS object's error code or actions. One is bytes, or an oid and a size."""
        pairs = ((hex_of(each), len(each)) if type(each) is bytes else each for each in objects)
        batch = {"operation": operation, "objects": [{"oid": o, "size": s} for o, s in pairs]}
        return [
            each.get("error", {}).get("code") or list(each.get("actions", ()))
            for each in self.json("POST", f"{top}/objects/batch", batch)["objects"]
        ]


def hex_of(blob):
    return sha256(blob)[7:]


def basic(token, user="anyone"):
    return "Basic " + base64.b64encode(f"{user}:{token}".encode()).decode()


def raw(server, request):
    with dial(server.address) as sock:
        sock.sendall(request)
        sock.shutdown(socket.SHUT_WR)
        return read(sock)


def metrics_of(web):
    assert web("GET", "/metrics") == 200
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(web.body.decode())
        for sample in family.samples
    }


def alone():
    """Return the start of a command that runs in a network of its own, with only loopback."""
    is_possible = os.geteuid() == 0 and run("unshare", "--net", "true", status=None).returncode == 0
    need(is_possible, "a network namespace")
    return [
        "unshare",
        "--net",
        "sh",
        "-c",
        f'{need_program("ip")} link set lo up && exec "$@"',
        "sh",
    ]


def beside(server, *command, **options):
    """Run a command in the network of a server that was started under `alone()`."""
    return run("nsenter", "--net", "--target", server.pid, *command, **options)


def field(number, *parts):
    """Return a sized field of a protocol buffer."""
    payload, size = b"".join(parts), b""
    length = len(payload)
    while length > 0x7F:
        size, length = size + bytes([length & 0x7F | 0x80]), length >> 7
    return bytes([number << 3 | 2]) + size + bytes([length]) + payload


def digest(number, blob):
    """Return a field that holds Bazel's digest of a blob."""
    return field(number, field(1, hex_of(blob).encode()), bytes([0x10, len(blob) & 0x7F]))
