"""Spaces: their tokens, what they hide, their quotas and their eviction."""

import contextlib
import json
import os
import random
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import pytest
from support.harness import BIOD, MIB, cli, damage, rounds, run, sha256, wait_until
from support.web import Web, digest, field, hex_of, metrics_of

import blobio
from blobio.nodes import format_node

TEAMS = """
[space.red]
read-token = ["red-r"]
write-token = ["red-w"]
[space.blue]
write-token = "blue-w"
[space.plain]
"""
KIB = 1 << 10


def holding(server, token):
    return Web(server, Authorization=f"Bearer {token}")


def disk_of(root):
    """Count what holds blobs; the indexes and the packs' reserve have a size of their own."""
    total = 0
    for path in (*root.glob("data/private/**/*"), *root.glob("data/packs/*.pack")):
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512 if path.is_file() else 0
    return total


def usage(web, space):
    facts = web.json("GET", f"/{space}/")
    return facts["keys"], facts["bytes"]


@pytest.mark.parametrize("is_closed", [False, True])
def test_each_space_takes_only_its_own_tokens(serve_spaces, is_closed):
    server = serve_spaces(
        'read-token = ["top-r"]\n' * is_closed + f'write-token = ["top-w"]{TEAMS}'
    )
    tokens = ("none", "top-r", "top-w", "red-r", "red-w", "blue-w")
    top_readers = {"top-r", "top-w"} if is_closed else set(tokens)
    for space, readers, writers in (
        ("red", {"red-r", "red-w"}, {"red-w"}),
        ("blue", top_readers | {"blue-w"}, {"blue-w"}),
        ("plain", top_readers, {"top-w"}),
    ):
        name = hex_of(b"x")
        files = ("keys/k", f"ac/{name}", f"cas/{name}", f"lfs/objects/{name}")
        reads = [
            ("GET", path) for path in (*files, "", "lfs/locks", "restic/data/", "restic/config")
        ]
        reads += [("PROPFIND", "keys/"), ("POST", "lfs/objects/batch")]
        writes = [(method, path) for path in files for method in ("PUT", "DELETE")]
        writes += [("POST", path) for path in ("lfs/locks", "lfs/locks/verify", "restic/config")]
        writes += [("POST", "lfs/locks/1/unlock"), ("MKCOL", "keys/a/"), ("DELETE", "")]
        for token in tokens:
            web = holding(server, token)
            for allowed, requests in ((readers, reads), (writers, writes)):
                for method, path in requests:
                    status = web(method, f"/{space}/{path}", b"x", Depth="0")
                    assert (status not in (401, 403)) == (token in allowed), (token, method, path)


@pytest.mark.parametrize("size", [100, 2 * MIB])
def test_what_a_space_holds_is_reached_over_http_only_through_it(serve_spaces, size):
    server = serve_spaces(TEAMS)
    secret, web, red = os.urandom(size), Web(server), holding(server, "red-w")
    udig, name = sha256(secret), hex_of(secret)
    assert red("PUT", f"/red/cas/{name}", secret) == 201
    node = format_node([(udig, False)], b"")
    assert web("PUT", f"/blobs/{sha256(node)}", node) == 201

    def assert_hidden():
        for path in (f"/blobs/{udig}", f"/cas/{name}", f"/plain/cas/{name}", f"/x/cas/{name}"):
            assert [web(method, path) for method in ("GET", "HEAD", "DELETE")] == [404] * 3
            assert web("GET", path, Range="bytes=0-1") == web("GET", path, If_None_Match="*") == 404
        assert web("GET", f"/blobs/{udig}?verify") == 404
        assert web("PUT", f"/blobs/{udig}", b"", If_None_Match="*") == 400
        for path in ("/blobs/has", "/blobs/tenure", "/blobs/keep", f"/pins/{'0' * 32}"):
            assert web("POST", path, f"{udig}\n") == 200 and web.body in (b"", b"-\n")
        assert [each["udig"] for each in web.json("GET", "/blobs")["blobs"]] == [sha256(node)]
        for top in ("/lfs", "/plain/lfs"):
            assert web.batch(top, "download", secret) == [404]
            assert web.batch(top, "upload", secret) == [["upload"]]
        assert web("PUT", "/names/mine", udig) == web("PUT", "/names/mine", sha256(node)) == 409
        assert web.json("GET", "/names")["versions"] == []
        assert web.json("GET", "/names?prefix=spaces/red/")["versions"] == []
        for method in ("GET", "PUT", "DELETE"):
            assert web(method, f"/names/spaces/red/cas/{name}", udig) == 403
        for path in (f"../../red/cas/{name}", f"%2e%2e/%2e%2e/red/cas/{name}"):
            assert web("GET", f"/plain/keys/{path}") == 404

    assert_hidden()
    assert server.wires[1].get(udig) == secret  # the native ports see everything
    server.configure("[space.plain]")
    assert server.reload()
    web = Web(server)
    assert Web(server)("GET", f"/red/cas/{name}") == 404
    assert_hidden()
    server.configure(TEAMS)
    assert server.reload()
    red = holding(server, "red-r")
    assert (red("GET", f"/red/cas/{name}"), red.body) == (200, secret)


def test_a_space_serves_only_its_own_and_removes_only_its_own(serve_spaces):
    server = serve_spaces("[space.a]\n[space.b]")
    web, owned, shared = Web(server), os.urandom(2 * MIB), os.urandom(2 * MIB)
    server.wires[1].put(owned, sha256(owned))
    assert web("GET", f"/a/cas/{hex_of(owned)}") == 404
    for path, blob in (("/a/keys/1", owned), ("/a/keys/2", shared), ("/b/keys/2", shared)):
        assert web("PUT", path, blob) == 201
    assert (web("DELETE", "/a/", If_Match='"stale"'), web("DELETE", "/a/")) == (412, 204)
    assert (usage(web, "a"), web("GET", "/a/keys/2")) == ((0, 0), 404)
    assert (web("GET", "/b/keys/2"), web.body) == (200, shared)
    assert (web("GET", f"/blobs/{sha256(owned)}"), web.body) == (200, owned)
    assert web("PUT", "/b/keys/2", b"") == 200
    assert disk_of(server.root) < MIB
    assert [each.udig for each in server.records() if each.verb == "take"] == [sha256(shared)]


def test_at_its_quota_a_space_refuses_and_keeps_nothing_of_what_it_refused(serve_spaces, model):
    server = serve_spaces('[space.s]\nsize = "5M"', *model, "--grace", 1)
    web, first, second = Web(server), os.urandom(3 * MIB), os.urandom(3 * MIB)
    assert web("PUT", "/s/keys/a", first) == 201
    assert web("PUT", "/s/keys/b", second) == web("PUT", "/s/keys/b", iter([second])) == 507
    assert web("PUT", "/s/keys/b", bytes(6 * MIB)) == 413
    assert web("PUT", f"/s/cas/{hex_of(b'x')}", b"y") == 400
    wanted = [
        (hex_of(b"%d" % number), size) for number, size in enumerate([MIB, 9 * MIB] + [MIB] * 2)
    ]
    assert web.batch("/s/lfs", "upload", *wanted) == [["upload"], 422, ["upload"], 507]
    assert web("PUT", "/s/keys/a", second) == 200
    assert usage(web, "s") == (1, 3 * MIB) and disk_of(server.root) < 4 * MIB
    found = metrics_of(web)
    assert [found[f"biod_space_{name}", "s"] for name in ("keys", "bytes", "quota_bytes")] == [
        1,
        3 * MIB,
        5 * MIB,
    ]


@pytest.mark.parametrize("evicts", ["true", "false"])
def test_racing_writers_never_pass_the_quota(serve_spaces, evicts):
    server = serve_spaces(f'[space.s]\nsize = "100K"\nevict = {evicts}', "--prefork", 6)

    def write(writer):
        web, statuses = Web(server), []
        for number in range(12):  # they share values, so one's eviction meets another's put
            statuses.append(web("PUT", f"/s/keys/{writer}-{number}", b"%10d" % (number % 3) * KIB))
            assert usage(web, "s")[1] <= 100 * KIB
        return statuses

    with ThreadPoolExecutor(5) as pool:
        statuses = [status for each in pool.map(write, range(5)) for status in each]
    assert sorted(statuses) == ([201] * 60 if evicts == "true" else [201] * 10 + [507] * 50)


@pytest.mark.parametrize("size", [200 * KIB, 2 * MIB])
def test_eviction_really_frees_the_disk(serve_spaces, size):
    server = serve_spaces(f"[space.s]\nsize = {4 * size}\nevict = true")
    web = Web(server)
    for number in range(20):
        assert web("PUT", f"/s/keys/{number}", os.urandom(size)) == 201
        assert web("HEAD", "/s/keys/0") == 200
    assert [n for n in range(20) if web("GET", f"/s/keys/{n}") == 200] == [0, 17, 18, 19]
    wait_until(lambda: 4 * size <= disk_of(server.root) < 6 * size)
    server.configure(f"[space.s]\nsize = {size}\nevict = true")
    assert server.reload()
    wait_until(lambda: usage(Web(server), "s") == (1, size) and disk_of(server.root) < 2 * size)


def test_fast_writers_to_an_evicting_space_never_fill_a_small_disk(serve_spaces, mount, root):
    mount("-t", "tmpfs", "-o", "size=32M", "tmpfs", root)
    server = serve_spaces('[space.s]\nsize = "6M"\nevict = true')

    def write(writer):
        web = Web(server)
        return {web("PUT", f"/s/keys/{writer}-{n}", os.urandom(500 * KIB)) for n in range(80)}

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(write, range(3))) == [{201}] * 3


def test_a_hit_keeps_an_actions_outputs_fresh_and_locks_and_backups_are_never_evicted(serve_spaces):
    web = Web(serve_spaces('[space.s]\nsize = "10K"\nevict = true'))
    output, action, pack = os.urandom(2000), f"/s/ac/{hex_of(b'')}", os.urandom(2000)
    web.json("POST", "/s/lfs/locks", {"path": "a"}, 201)
    assert web("POST", f"/s/restic/data/{hex_of(pack)}", pack) == 200
    web("PUT", f"/s/cas/{hex_of(output)}", output)
    web("PUT", action, field(2, digest(2, output)))
    for number in range(10):
        assert web("PUT", f"/s/keys/{number}", os.urandom(2000)) == 201
        assert web("GET", action) == 200
    assert web("PUT", "/s/keys/large", os.urandom(7500)) == 201
    assert web("PUT", "/s/keys/larger", os.urandom(9000)) == 507
    assert (web("GET", action), web("GET", f"/s/restic/data/{hex_of(pack)}")) == (404, 200)
    assert len(web.json("GET", "/s/lfs/locks")["locks"]) == 1


def test_in_an_append_only_space_nothing_is_replaced_or_deleted(serve_spaces):
    web = Web(serve_spaces("[space.s]\nappend-only = true"))
    for path in ("/s/keys/k", f"/s/ac/{hex_of(b'x')}", f"/s/lfs/objects/{hex_of(b'x')}"):
        assert [web("PUT", path, b"x") for _ in range(2)] == [201, 200]
        assert web("PUT", path, b"y") in (400, 403)
        assert web("DELETE", path) == web("DELETE", "/s/") == web("DELETE", "/s/restic/") == 403
        assert (web("GET", path), web.body) == (200, b"x")
    lock = web.json("POST", "/s/lfs/locks", {"path": "a"}, 201)["lock"]
    web.json("POST", f"/s/lfs/locks/{lock['id']}/unlock", {})


def test_a_damaged_value_is_never_served_and_is_asked_for_again(serve_spaces):
    server = serve_spaces("[space.s]")
    web, blob = Web(server), os.urandom(2 * MIB)
    path = f"/s/lfs/objects/{hex_of(blob)}"
    for notice in (lambda: web.batch("/s/lfs", "upload", blob), lambda: Web(server)("GET", path)):
        assert web("PUT", path, blob) in (200, 201) and web.batch("/s/lfs", "upload", blob) == [[]]
        damage(next(server.root.glob(f"data/private/**/{hex_of(blob)}")))
        with contextlib.suppress(HTTPException):
            assert notice() == [["upload"]]
        assert web("HEAD", path) == 404 and web.batch("/s/lfs", "download", blob) == [404]


def test_the_rules_and_read_only_hold_in_a_space(serve_spaces):
    server = serve_spaces("[space.s]")
    assert Web(server)("PUT", "/s/keys/k", b"x") == 201
    for setting, statuses in (
        ("read-only = true", [200, 200, 403, 403, 403, 403]),
        ('rule = ["deny get,list,take from all"]', [403, 403, 200, 403, 403, 201]),
    ):
        server.configure(f"{setting}\n[space.s]")
        assert server.reload()
        web = Web(server)
        assert statuses == [
            web("GET", "/s/keys/k"),
            web("GET", "/s/restic/data/"),
            web("PUT", "/s/keys/k", b"x"),
            web("DELETE", "/s/keys/k"),
            web("DELETE", "/s/"),
            web("POST", "/s/lfs/locks", '{"path": "a"}'),
        ]


def test_spaces_show_in_status_and_the_operator_can_empty_any(serve_spaces):
    server = serve_spaces('[space.a]\nappend-only = true\nsize = "1G"\n[space.a-b]\n[space.gone]')
    for name in ("a", "gone"):
        assert Web(server)("PUT", f"/{name}/keys/k", os.urandom(2 * MIB)) == 201
    server.configure('[space.a]\nappend-only = true\nsize = "1G"\n[space.a-b]')
    assert server.reload()
    root = ("--root", server.root)
    assert json.loads(cli("status", "--json", *root).stdout)["spaces"] == {
        "a": {"keys": 1, "bytes": 2 * MIB, "quota_bytes": 1 << 30, "declared": True},
        "a-b": {"keys": 0, "bytes": 0, "quota_bytes": None, "declared": True},
        "gone": {"keys": 1, "bytes": 2 * MIB, "quota_bytes": None, "declared": False},
    }
    table = cli("spaces", *root).stdout
    assert table in cli("status", *root).stdout and b"not declared" in table
    assert (
        b"no space 'typo'" in cli("spaces", "--empty", "typo", "--delete", *root, status=1).stderr
    )
    assert b"would remove 1 key (2.0 MiB)" in cli("spaces", "--empty", "a", *root).stderr
    assert disk_of(server.root) >= 4 * MIB
    for name in ("a", "gone"):
        cli("spaces", "--empty", name, "--delete", *root)
    assert disk_of(server.root) < MIB and Web(server)("PUT", "/a/keys/k", b"new") == 201


def test_mistakes_in_a_spaces_table_are_named(root, serve):
    serve().stop()
    for text, complaint in {
        "[space.blobs]": "one of the gateway's own paths",
        '[space."a/b"]': "letters, digits",
        '[space."a.git"]': "does not end in .git",
        "[space.a]\nevict = true": "[space.a]: evict needs a size",
        "[space.a]\nevict = true\nsize = 1\nappend_only = true": "with append-only",
        "retain = true\n[space.a]\nevict = true\nsize = 1": "with retain",
        'parent = "localhost:1"\n[space.a]': "has no spaces",
        '[space.a]\nsise = "1G"': "[space.a]: unknown key 'sise'; did you mean size?",
        '[space.a]\nsize = "big"': "[space.a]: size:",
        "[space.a]\nprefork = 2": "move it above the first table",
        "[space]\nsize = 1": "headed [space.NAME]",
        '[space.a]\nread-token = "two words"': "no spaces",
    }.items():
        (root / "etc/biod.toml").write_text(text)
        said = run(BIOD, "--root", root, "--check-config", status=2).stderr.decode()
        assert complaint in said and "two words" not in said


@pytest.mark.soak
def test_random_use_and_kills_against_a_model(serve_spaces):
    """The values are large beside the quota, so that nothing is evicted ahead of need."""
    quota, dice = 20_000, random.Random(16)
    server = serve_spaces("".join(f"[space.{n}]\nsize = {quota}\nevict = true\n" for n in "ab"))
    values = [dice.randbytes(dice.randrange(300, 6000)) for _ in range(12)]
    web, spaces = Web(server), {"a": OrderedDict(), "b": OrderedDict()}
    for step in range(1, rounds(400, 20_000) + 1):
        name, key, roll = dice.choice("ab"), dice.randrange(15), dice.random()
        held, path = spaces[name], f"/{name}/keys/{key}"
        if roll < 0.5:
            is_new, held[key] = held.pop(key, None) is None, dice.choice(values)
            assert web("PUT", path, held[key]) == 200 + is_new
            while sum(map(len, held.values())) > quota:
                held.popitem(last=False)
        elif roll < 0.85:
            assert web("GET", path) == (200 if key in held else 404)
            if key in held:
                held.move_to_end(key)
                assert web.body == held[key]
        elif roll < 0.99:
            assert web("DELETE", path) == (204 if held.pop(key, None) else 404)
        else:
            assert web("DELETE", f"/{name}/") == 204
            held.clear()
        assert usage(web, name) == (len(held), sum(map(len, held.values())))
        if step % 200 == 0:
            server.kill()
            server.start()
            web = Web(server)
            wanted = {sha256(value) for held in spaces.values() for value in held.values()}
            with blobio.connect(server.addresses[1]) as blobs:
                assert {udig for udig, _ in blobs.listing()} == wanted


@pytest.mark.parametrize("size", [10, MIB + 1])
def test_a_key_that_is_being_replaced_is_never_missing(serve_spaces, size):
    server = serve_spaces("[space.s]", "--prefork", 4, "--no-sync")
    writer, values = Web(server), [os.urandom(size) for _ in range(5)]
    writer("PUT", "/s/keys/k", values[0])
    with ThreadPoolExecutor(3) as pool:
        writing = pool.submit(lambda: [writer("PUT", "/s/keys/k", each) for each in values * 10])

        def read(web):
            while not writing.done():
                assert web("GET", "/s/keys/k") == 200 and web.body in values

        list(pool.map(read, [Web(server), Web(server)]))
    assert writing.result() == [200] * 50
