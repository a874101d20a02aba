import os
import subprocess

import pytest
from hypothesis import HealthCheck, settings
from support.harness import Server, need, need_program, need_root, run

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
# `--hypothesis-profile wide` searches longer, and differently each time.
settings.register_profile(
    "wide", settings.get_profile("seeded"), derandomize=False, max_examples=2500
)
settings.load_profile("seeded")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def serve(root):
    """Start a biod on `root`, or on another. It is killed after the test."""
    servers = []

    def start(*flags, root=root, **options):
        servers.append(Server(root, *flags, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
    for server in servers:
        assert b"internal error" not in server.log_path.read_bytes(), server.log_path.read_text()


@pytest.fixture(params=[(), ("--prefork", "3")], ids=["fork", "pool"])
def model(request):
    """The flags of each process model."""
    return request.param


@pytest.fixture
def server(serve):
    return serve("--prefork", 3)


@pytest.fixture(params=["127.0.0.1:0", "bio4:127.0.0.1:0"], ids=["one-stage", "two-stage"])
def any_server(request, serve, model):
    return serve(*model, listen=[request.param])


@pytest.fixture
def mount():
    """Run mount(8). The last argument, the mount point, is unmounted after the test."""
    need_root()
    points = []

    def mount_one(*arguments):
        os.makedirs(arguments[-1], exist_ok=True)
        done = subprocess.run(["mount", *map(str, arguments)], capture_output=True)
        need(done.returncode == 0, f"the right to mount: {done.stderr.decode().strip()}")
        points.append(arguments[-1])

    yield mount_one
    for point in reversed(points):
        subprocess.run(["umount", "--lazy", point], capture_output=True)


@pytest.fixture(scope="session")
def ceph(tmp_path_factory):
    """Tests that use it belong to the xdist group "ceph", so that only one is started."""
    from support.ceph import Ceph

    with Ceph() as cluster:
        cluster.start(tmp_path_factory.mktemp("ceph"))
        yield cluster


@pytest.fixture
def certificate(tmp_path):
    run(
        need_program("openssl"),
        "req",
        "-x509",
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-nodes",
        "-subj",
        "/CN=test",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
        "-keyout",
        tmp_path / "key",
        "-out",
        tmp_path / "cert",
    )
    return "--tls-cert", tmp_path / "cert", "--tls-key", tmp_path / "key"
