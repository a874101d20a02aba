"""A release's clients work against today's server, and today's against its server."""

import contextlib
import functools
import json

import pytest
from support.harness import sha, sha256
from support.post_rig import files_in, write_files

from releases.api_user import BIG
from releases.installs import COMMITS, TODAY, installed
from releases.unframed import Unframed

SCHEMES = {"one-stage": "", "bio4": "bio4:", "framed": "", "http": "http://"}
VERBS = {"get", "put", "take", "give", "eat", "wrap", "roll"}


@pytest.fixture(
    params=[(commit, old) for commit in COMMITS for old in ("client", "server")], ids="-".join
)
def sides(request):
    """The client's install and the server's."""
    commit, old = request.param
    return (installed(commit), TODAY) if old == "client" else (TODAY, installed(commit))


@pytest.fixture
def client(sides):
    return sides[0]


@pytest.fixture
def start(sides, serve_with):
    return functools.partial(serve_with, sides[1])


@contextlib.contextmanager
def service_in(dialect, server):
    if dialect in ("framed", "http"):
        yield server.address
        return
    with Unframed(server.address) as relay:
        yield SCHEMES[dialect] + relay.address
    assert relay.verbs == VERBS


@pytest.mark.parametrize("dialect", SCHEMES)
def test_blobs(client, start, dialect, tmp_path):
    server = start("--prefork", 2, listen=[SCHEMES[dialect] + "127.0.0.1:0"])
    name = sha if dialect == "bio4" else sha256
    with service_in(dialect, server) as service:
        assert client.script("api_user.py", "blobs", service, dialect, tmp_path) == name(BIG) + "\n"
    with service_in(dialect, server) as service:
        use_commands(client, service, name, tmp_path)


def use_commands(client, service, name, folder):
    def cli(*arguments, **options):
        return client.cli(*arguments, "--service", service, cwd=folder, **options).stdout

    files = write_files(folder, {"in/a": b"a", "in/deep/b": BIG[1:]})
    listing = cli("put", "--jobs", 1, "in")
    assert sorted(listing.decode().splitlines()) == sorted(
        f"{name(data)}  {path}" for path, data in files.items()
    )
    cli("get", "--jobs", 1, "--into", "out", input=listing)
    assert files_in(folder / "out") == files
    cli("give", "in/a")
    assert not (folder / "in/a").exists()
    if service.startswith("http:"):  # which has no take, wrap or roll
        cli("eat", name(b"a"))
        return
    assert cli("take", name(b"a")) == b"a"
    cli("eat", name(b"a"), status=1)
    wrap_set = cli("wrap").decode().strip()
    assert b"whole" in cli("brr", "check", "--chain", wrap_set)
    cli("roll", wrap_set)


def test_slots(client, start, tmp_path):
    grid = ",".join(start(root=tmp_path / f"s{number}").address for number in range(3))

    def slot(*arguments, **options):
        return client.cli("slot", *arguments, "--grid", grid, **options).stdout

    written_by_api = client.script("api_user.py", "slots", grid).strip()
    assert slot("get", written_by_api).endswith(BIG[2:] + b"end!")
    cap = slot("create", "-k", 2, "-n", 3, input=b"one").decode().strip()
    slot("append", cap, input=b" two")
    assert slot("get", cap) == b"one two"
    assert json.loads(slot("check", cap, "--json"))["is_healthy"]


def test_the_cacher(client, start, root):
    start("--cacher")

    def cacher(*arguments, **options):
        return client.cli("cacher", *arguments, "--root", root, **options).stdout

    assert cacher("get", client.script("api_user.py", "cacher", root).strip()) == b"new"
    cacher("put", "page", input=b"text")
    cacher("compact")
    assert cacher("get", "page", "--max-age", "1h") == b"text"
    assert cacher("get", "absent", status=1) == b""


def test_a_cache_and_its_parent(client, start, serve_with, tmp_path):
    parent = start(root=tmp_path / "parent")
    cache = serve_with(client, "--parent", parent.address)
    assert cache.get(parent.put(b"down")) == b"down"
    assert parent.get(cache.put(b"up")) == b"up"
