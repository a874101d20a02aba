import contextlib
import os

import pytest
from support.ceph import FaultyProxy, aws_environment
from support.harness import free_port
from support.link import Link


@pytest.fixture
def node(serve, tmp_path):
    """Start a server that keeps its port. Its parents are servers, links or addresses."""

    def start(name, parents=(), *flags, **options):
        options.setdefault("listen", [f"127.0.0.1:{free_port()}"])
        for parent in reversed(parents if isinstance(parents, list) else [parents] * bool(parents)):
            flags = ("--parent", getattr(parent, "address", parent), *flags)
        return serve(*flags, root=tmp_path / name, **options)

    return start


@pytest.fixture
def link():
    with contextlib.ExitStack() as stack:
        yield lambda server, **options: stack.enter_context(Link(server.port, **options))


@pytest.fixture
def proxy(ceph):
    with FaultyProxy(ceph.port) as proxy:
        yield proxy


@pytest.fixture
def prefix():
    return f"test/{os.urandom(8).hex()}"


@pytest.fixture
def backed(node, proxy, prefix):
    """Start a root on this test's part of the bucket, through the proxy unless given a port."""

    def start(*flags, name="root", bucket="blobs", port=proxy.port, env=None, **options):
        env = {k: v for k, v in (aws_environment(port) | (env or {})).items() if v is not None}
        return node(name, (), "--backing", f"s3://{bucket}/{prefix}", *flags, env=env, **options)

    return start
