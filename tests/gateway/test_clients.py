"""Real build caches' clients, and DVC, each set up as its own manual says.

Several of them listen, report usage or fetch, so all run in a network with only loopback.
"""

import json
import os
import shutil

import pytest
from support.harness import MIB, need_peer, need_program, wait_until
from support.web import alone, beside, hex_of

TOKEN = "w-secret"


class Rig:
    def __init__(self, server, top, folder):
        self.server = server
        self.url = server.address + top
        self.url_with_token = self.url.replace("//", f"//ci:{TOKEN}@")
        self.folder = folder

    def write(self, files):
        for name, content in files.items():
            (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            os.utime(path, (1e9, 1e9))  # a compiler cache distrusts a new file

    def run(self, *command, env=None, **options):
        home = {"HOME": self.folder.parent / "home", "XDG_CONFIG_HOME": self.folder.parent / "home"}
        done = beside(self.server, *command, env=home | (env or {}), cwd=self.folder, **options)
        return (done.stdout + done.stderr).decode()


@pytest.fixture
def rig(request, serve_spaces, tmp_path):
    """The parameter is the path of the top: the server's own, or a space's."""
    token = f'write-token = "{TOKEN}"\n'
    space = '[space.team]\nsize = "1G"\nevict = true\nread-token = "other"\n'
    settings = space + token if request.param == "/team" else "cacher = true\n" + token
    (tmp_path / "home").mkdir()
    (tmp_path / "work").mkdir()
    return Rig(serve_spaces(settings, under=alone()), request.param, tmp_path / "work")


def tops(*paths):
    return pytest.mark.parametrize("rig", paths, indirect=True)


SOURCES = {f"{number}.c": f"int f(void) {{ return {number}; }}\n" for number in range(3)}


@tops("", "/team")
@pytest.mark.parametrize("place", ["/keys/cc", "|layout=bazel"])
def test_ccache(rig, place):
    ccache, compiler = need_program("ccache"), need_program("gcc")
    rig.write(SOURCES)

    def build(local):
        remote = f"{rig.url_with_token}{place}|connect-timeout=20000"
        env = {"CCACHE_DIR": rig.folder / local, "CCACHE_REMOTE_STORAGE": remote}
        for name in SOURCES:
            rig.run(ccache, compiler, "-c", name, env=env)
        stats = dict(map(str.split, rig.run(ccache, "--print-stats", env=env).splitlines()))
        return [int(stats[n]) for n in ("cache_miss", "remote_storage_hit", "remote_storage_error")]

    assert (build("first"), build("second")) == ([3, 0, 0], [0, 3, 0])


@tops("", "/team")
def test_sccache(rig):
    sccache, compiler = need_peer("sccache") / "sccache", need_program("gcc")
    env = {
        "SCCACHE_WEBDAV_ENDPOINT": f"{rig.url}/keys",
        "SCCACHE_WEBDAV_KEY_PREFIX": "sc",
        "SCCACHE_WEBDAV_TOKEN": TOKEN,
        "SCCACHE_IDLE_TIMEOUT": 60,
    }
    rig.write(SOURCES)

    def stats():
        text = rig.run(sccache, "--show-stats", "--stats-format", "json", env=env)
        return json.loads(text)["stats"]

    rig.run(sccache, "--start-server", env=env)
    try:
        for _ in range(2):
            for name in SOURCES:
                rig.run(sccache, compiler, "-c", name, env=env)
            wait_until(lambda: stats()["cache_writes"] + stats()["cache_write_errors"] == 3)
        assert (stats()["cache_hits"]["counts"], stats()["cache_writes"]) == ({"C/C++": 3}, 3)
    finally:
        rig.run(sccache, "--stop-server", env=env)


@pytest.mark.parametrize(
    ("rig", "scheme"), [("", "http"), ("/team", "http"), ("/team", "webdav")], indirect=["rig"]
)
def test_dvc(rig, scheme):
    dvc = need_peer("dvc") / "dvc"
    env = {"DVC_NO_ANALYTICS": 1, "DVC_SITE_CACHE_DIR": rig.folder.parent / "site"}
    files = {"data/large": os.urandom(2 * MIB), "data/small": b"x", "data/empty": b""}
    settings = f"""
        [core]
        no_scm = true
        check_update = false
        remote = biod
        ['remote "biod"']
        url = {rig.url.replace("http", scheme)}/keys/dvc
        user = ci
        password = {TOKEN}
        {"auth = basic" * (scheme == "http")}
    """
    rig.write({**files, ".dvc/config": settings})
    rig.run(dvc, "add", "data", env=env)
    assert "4 files pushed" in rig.run(dvc, "push", env=env)
    for folder in ("data", ".dvc/cache", "../site"):
        shutil.rmtree(rig.folder / folder)
    rig.run(dvc, "pull", env=env)
    assert {name: (rig.folder / name).read_bytes() for name in files} == files


@tops("/team")
def test_gradle(rig):
    gradle = [need_program("gradle"), "--no-daemon", "--build-cache", "make"]
    rig.write(
        {
            "settings.gradle": f"""
                buildCache {{
                    local {{ enabled = false }}
                    remote(HttpBuildCache) {{
                        url = '{rig.url}/keys/gradle/'
                        push = true
                        credentials {{ username = 'ci'; password = '{TOKEN}' }}
                    }}
                }}
            """,
            "build.gradle": """
                task make {
                    outputs.file('out/made').withPropertyName('made')
                    outputs.cacheIf { true }
                    doLast { file('out/made').text = UUID.randomUUID().toString() }
                }
            """,
        }
    )
    env = {"GRADLE_USER_HOME": rig.folder.parent / "home", "JAVA_OPTS": "-XX:TieredStopAtLevel=1"}
    rig.run(*gradle, env=env)
    made = (rig.folder / "out/made").read_text()
    shutil.rmtree(rig.folder / "out")
    assert "FROM-CACHE" in rig.run(*gradle, env=env)
    assert (rig.folder / "out/made").read_text() == made


RULES = """
def _make(ctx):
    file = ctx.actions.declare_file("file")
    folder = ctx.actions.declare_directory("folder")
    ctx.actions.run_shell(outputs = [file], command = "echo one > " + file.path)
    ctx.actions.run_shell(outputs = [folder], command = "echo two > %s/inner" % folder.path)
    return DefaultInfo(files = depset([file, folder]))

make = rule(implementation = _make)
"""


@tops("/some/prefix", "/team")
def test_bazel(rig):
    bazel = [need_program("bazel"), f"--output_user_root={rig.folder.parent}/bazel"]
    bazel += ["--max_idle_secs=60", "--host_jvm_args=-XX:TieredStopAtLevel=1"]
    build = [*bazel, "build", "//:made", f"--remote_cache={rig.url_with_token}"]
    build += ["--spawn_strategy=local", "--host_platform=//:here", "--platforms=//:here"]
    rules = 'load(":rules.bzl", "make")\nmake(name = "made")\nplatform(name = "here")\n'
    rig.write({"WORKSPACE": "", "rules.bzl": RULES, "BUILD": rules})

    def rebuild():
        shutil.rmtree((rig.folder / "bazel-bin").resolve())
        said = rig.run(*build)
        assert (rig.folder / "bazel-bin/folder/inner").read_text() == "two\n"
        assert "WARNING" not in said
        return said

    try:
        assert "2 local" in rig.run(*build)
        assert "2 remote cache hit" in rebuild()
        inner = f"{rig.url_with_token}/cas/{hex_of(b'two' + bytes([10]))}"
        rig.run(need_program("curl"), "-sSf", "-X", "DELETE", inner)
        assert "1 remote cache hit" in rebuild()
    finally:
        rig.run(*bazel, "shutdown")
