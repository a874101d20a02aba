"""Git LFS: the real client, straight and through the manual's nginx, and the batch API."""

import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from support.harness import (
    CHECKOUT,
    MIB,
    blob_file,
    damage,
    free_port,
    is_listening,
    need_program,
    run,
    sha256,
    wait_until,
)
from support.web import WEB, Web, basic, hex_of

TOKENS = ("--read-token", "r-secret", "--write-token", "w-secret")
FILES = {"large.bin": os.urandom(3 * MIB), "small.bin": b"x"}


class Git:
    """A bare repository `remote`, and its clone `work` with FILES committed."""

    def __init__(self, folder, lfs_url, **env):
        need_program("git-lfs")
        self.folder, self.lfs_url = folder, lfs_url
        self.env = {"HOME": folder, "XDG_CONFIG_HOME": folder, "GIT_CONFIG_NOSYSTEM": 1, **env}
        self.env["GIT_TERMINAL_PROMPT"] = 0
        self("lfs", "install", "--skip-repo")
        self("init", "--bare", "-b", "main", "remote")
        self("clone", "remote", "work")
        self("-C", "work", "lfs", "track", "*.bin")
        self.commit("work", FILES)

    def __call__(self, *arguments, who="git:w-secret", **options):
        settings = ["user.name=test", "user.email=test@example.invalid", "lfs.locksverify=true"]
        settings.append("lfs.url=" + self.lfs_url.replace("//", f"//{who}@"))
        flags = [word for setting in settings for word in ("-c", setting)]
        done = run("git", *flags, *arguments, env=self.env, cwd=self.folder, **options)
        return (done.stdout + done.stderr).decode()

    def commit(self, clone, files):
        for name, data in files.items():
            (self.folder / clone / name).write_bytes(data)
        self("-C", clone, "add", ".")
        self("-C", clone, "commit", "-m", "files")

    def push(self, clone="work", **options):
        return self("-C", clone, "push", "origin", "HEAD:main", **options)

    def push_and_clone(self):
        self.push(who="git:r-secret", status=1)
        self.push()
        self("clone", "remote", "fresh", who="git:r-secret")
        assert {name: (self.folder / "fresh" / name).read_bytes() for name in FILES} == FILES


def test_a_push_and_a_fresh_clone(serve, model, tmp_path):
    server = serve(*model, *TOKENS, listen=WEB)
    Git(tmp_path, f"{server.address}/lfs").push_and_clone()
    assert all(server.wires[1].get(sha256(data)) == data for data in FILES.values())


@pytest.fixture
def nginx(tmp_path, certificate):
    """Put the manual's example in front of a server, with TLS. Return the URL that it gives."""
    processes = []

    def start(server):
        manual = (CHECKOUT / "docs/gateway.md").read_text()
        location = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
        port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (tmp_path / "nginx.conf").write_text(f"""
            daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{
                access_log access.log;
                {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
                server {{
                    listen 127.0.0.1:{port} ssl;
                    ssl_certificate {certificate[1]}; ssl_certificate_key {certificate[3]};
                    {location.replace(":8080", f":{server.port}")}
                }}
            }}""")
        command = [need_program("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
        processes.append(subprocess.Popen(command))
        wait_until(lambda: is_listening(port), "nginx")
        return f"https://127.0.0.1:{port}/store"

    yield start
    for process in processes:
        process.terminate()
        process.wait()


def test_behind_the_manuals_nginx_every_object_goes_through_it(serve, nginx, tmp_path, certificate):
    url = nginx(serve(*TOKENS, listen=WEB))
    Git(tmp_path, f"{url}/lfs", GIT_SSL_CAINFO=certificate[1]).push_and_clone()
    for method in ("PUT", "GET"):
        wait_until(
            lambda m=method: (tmp_path / "access.log").read_text().count(f"{m} /store/b") == 2
        )


def test_the_batch_answers_each_object(web):
    for blob in (b"a", b"b"):
        web("POST", "/blobs", blob)
    damage(blob_file(web.server.root, sha256(b"b")))
    here = hex_of(b"a")
    assert web.batch("/lfs", "download", b"a", b"c", ("../x", 1), (here, -1), (here, 2)) == [
        ["download"],
        404,
        *[422] * 3,
    ]
    assert web.batch("/lfs", "upload", b"a", b"b", (hex_of(b"c"), 9 * MIB)) == [[], ["upload"], 422]
    for extra, codes in (({}, [422, 404]), ({"hash_algo": "md5"}, [409, 409])):
        batch = {"operation": "download", "objects": [7, {"oid": "0" * 64, "size": 1}], **extra}
        answers = web.json("POST", "/lfs/objects/batch", batch)["objects"]
        assert [answer["error"]["code"] for answer in answers] == codes
    assert web("POST", "/lfs/objects/batch", "[" * 100_000) == 400
    assert json.loads(web.body)["message"]


def test_a_full_disk_and_a_missing_token_are_said_as_git_lfs_expects(serve):
    web = Web(serve("--min-free", "1000000T", *TOKENS, listen=WEB))
    assert web.json("POST", "/lfs/objects/batch", {}, 401)["message"]
    assert web.header("LFS-Authenticate").startswith("Basic")
    web.headers["Authorization"] = "Bearer w-secret"
    assert web.batch("/lfs", "upload", b"a", b"") == [507, []]


def test_100_gib_that_is_stored_is_not_read_or_asked_for(serve):
    """The files are holes under made-up digests: to read one would be to find it damaged."""
    web = Web(serve(listen=WEB))
    objects = [(f"{number:064x}", 1 << 30) for number in range(100)]
    for oid, size in objects:
        (path := blob_file(web.server.root, f"sha256:{oid}")).parent.mkdir(
            parents=True, exist_ok=True
        )
        path.touch()
        os.truncate(path, size)
    assert web.batch("/lfs", "upload", *objects, b"new") == [[]] * 100 + [["upload"]]


def test_in_a_space_a_lock_stops_anothers_push(serve_spaces, tmp_path):
    server = serve_spaces('[space.game]\nread-token = ["r-secret"]\nwrite-token = ["w-secret"]')
    git, other = Git(tmp_path, f"{server.address}/game.git/info/lfs"), "other:w-secret"
    git.push_and_clone()
    git("-C", "work", "lfs", "lock", "small.bin")
    assert "already locked" in git("-C", "fresh", "lfs", "lock", "small.bin", who=other, status=2)
    assert git("-C", "fresh", "lfs", "locks", who="x:r-secret").split()[:2] == ["small.bin", "git"]
    git.commit("fresh", {"small.bin": b"changed"})
    assert "small.bin - git" in git.push("fresh", who=other, status=1)
    git("-C", "fresh", "lfs", "unlock", "small.bin", who=other, status=2)
    git("-C", "work", "lfs", "unlock", "small.bin")
    git.push("fresh", who=other)


def test_the_locking_api(serve_spaces):
    server = serve_spaces('[space.s]\nwrite-token = ["one", "two"]\n[space.t]')
    mine, by_token, by_name = (
        Web(server, Authorization=basic(token, user))
        for token, user in (("one", "a"), ("two", "a"), ("one", "b"))
    )
    paths = [f"<é {number}>/x" for number in range(5)]
    locks = [mine.json("POST", "/s/lfs/locks", {"path": path}, 201)["lock"] for path in paths]
    first, unlock = locks[0], f"/s/lfs/locks/{locks[0]['id']}/unlock"
    assert (first["path"], first["owner"], len(first)) == (paths[0], {"name": "a"}, 4)
    assert mine.json("POST", "/s/lfs/locks", {"path": paths[0]}, 409)["lock"] == first
    assert mine.json("GET", "/t/lfs/locks") == {"locks": []}
    for query, found in {
        f"path={quote(paths[0])}": [first],
        f"id={first['id']}": [first],
        f"id={first['id']}&path={quote(paths[1])}": [],
        "id=7": [],
    }.items():
        assert mine.json("GET", f"/s/lfs/locks?{query}") == {"locks": found}
    pages = [{"next_cursor": ""}]
    while (cursor := pages[-1].get("next_cursor")) is not None:
        pages.append(mine.json("POST", "/s/lfs/locks/verify", {"cursor": cursor, "limit": 2}))
    assert [(len(page["ours"]), page["theirs"]) for page in pages[1:]] == [
        (2, []),
        (2, []),
        (1, []),
    ]
    for other in (by_token, by_name):
        assert len(other.json("POST", "/s/lfs/locks/verify", {})["theirs"]) == 5
        assert other.json("POST", unlock, {}, 403)["message"]
    assert by_name.json("POST", unlock, {"force": True})["lock"] == first
    mine.json("POST", "/s/lfs/locks", {"path": paths[0]}, 201)
    mine.json("POST", unlock, {}, 404)
    for bad in ({}, {"path": 1}, {"path": "x" * 5000}):
        mine.json("POST", "/s/lfs/locks", bad, 422)
    mine.json("GET", "/s/lfs/locks?limit=-1", status=422)


def test_of_those_who_race_for_a_lock_one_gets_it(serve_spaces):
    server = serve_spaces("[space.s]", "--prefork", 6)
    with ThreadPoolExecutor(6) as pool:
        asked = [f'{{"path": "{number // 6}"}}' for number in range(30)]
        statuses = list(pool.map(lambda body: Web(server)("POST", "/s/lfs/locks", body), asked))
    assert sorted(statuses) == [201] * 5 + [409] * 25
