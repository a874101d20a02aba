"""Spaces at a root whose names are in a bucket."""

import os
import shutil

import pytest
from support.ceph import DROP
from support.harness import sha256
from support.web import WEB, Web, metrics_of

pytestmark = pytest.mark.xdist_group("ceph")

SPACES = """
anonymous-write = true
[space.cache]
size = "10K"
evict = true
[space.fixed]
size = "4K"
"""


@pytest.fixture
def with_spaces(backed, tmp_path):
    def start(name, **options):
        (tmp_path / name / "etc").mkdir(parents=True)
        (tmp_path / name / "etc/biod.toml").write_text(SPACES)
        return backed(name=name, listen=WEB, **options)

    return start


def test_a_new_root_serves_the_spaces_and_holds_them_to_size(with_spaces, ceph, prefix, proxy):
    old, values = with_spaces("old"), {key: os.urandom(3000) for key in "abcd"}
    web = Web(old)
    assert web("PUT", "/fixed/keys/first", values["a"]) == 201
    for key in "abc":
        assert web("PUT", f"/cache/keys/{key}", values[key]) == 201
    old.kill()
    shutil.rmtree(old.root)

    web = Web(new := with_spaces("new"))
    assert web.json("GET", "/cache/")["bytes"] == 9000
    assert web("PUT", "/fixed/keys/second", values["b"]) == 507
    assert web("GET", "/cache/keys/a") == 200 and web.body == values["a"]
    assert web("PUT", "/cache/keys/d", values["d"]) == 201
    assert [web("GET", f"/cache/keys/{key}") for key in "abcd"] == [200, 404, 200, 200]
    assert web("DELETE", "/cache/keys/c") == 204 and web.json("GET", "/cache/")["keys"] == 2
    new.cli("prune", "--delete", "--service", new.addresses[1])
    assert ceph.keys(f"{prefix}/private") == {sha256(values[key]) for key in "ad"}

    proxy.rule = lambda _: DROP
    assert web("GET", "/cache/keys/a") == 503
    new.kill()
    new.start()
    assert metrics_of(Web(new))


def test_no_gateway_in_the_tree_gives_away_a_spaces_blob(with_spaces, node):
    root = with_spaces("root")
    leaf = node("leaf", root.addresses[1], listen=WEB)
    assert Web(root)("PUT", "/fixed/keys/k", b"secret") == 201
    secret, public = sha256(b"secret"), root.wires[1].put(b"public")
    assert leaf.wires[1].get(secret) == b"secret"  # a native client is trusted
    for web in (Web(leaf), Web(root)):
        assert [web(method, f"/blobs/{secret}") for method in ("GET", "HEAD")] == [404, 404]
        assert web("GET", f"/blobs/{public}") == 200
        assert [each["udig"] for each in web.json("GET", "/blobs")["blobs"]] == [public]
