"""Today's code and each release, as programs to run.

release = last_release()
with release.serve(root, "--cacher") as server:
    TODAY.cli("list", "--service", server.address)
"""

import fcntl
import functools
import os
import shutil
import sys
import sysconfig
import tempfile
import venv
from dataclasses import dataclass
from pathlib import Path

from support.harness import BIN, CHECKOUT, Server, need, need_program, run

HERE = Path(__file__).parent
_LINES = [line.split("#")[0].split() for line in (HERE / "commits.txt").read_text().splitlines()]
FORMATS = {commit: int(number) for number, commit in filter(None, _LINES)}
COMMITS = list(FORMATS)
# A path to the checkout would make a release run today's code.
ISOLATED = {"PYTHONPATH": "", "PYTHONSAFEPATH": "1", "AWS_EC2_METADATA_DISABLED": "true"}


class InstalledServer(Server):
    """The biod of one install. Its `cli` and `connect` are still today's clients."""

    def __init__(self, install, root, *flags, under=(), env=None, **options):
        can_fork = install.name != "e8734e5" or sysconfig.get_config_var("HAVE_CLOSE_RANGE")
        need(can_fork, f"a Python built with close_range, without which {install.name} hangs")
        # Server names today's biod after `under`; the shell puts ours in its place.
        swap = "sh", "-c", 'shift; exec "$0" "$@"', install.bin / "biod"
        super().__init__(root, *flags, under=(*under, *swap), env=ISOLATED | (env or {}), **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        assert "internal error" not in self.log(), self.log()


@dataclass(frozen=True)
class Install:
    name: str
    bin: Path

    def run(self, program, *arguments, env=None, **options):
        return run(self.bin / program, *arguments, env=ISOLATED | (env or {}), **options)

    def cli(self, *arguments, **options):
        return self.run("blobio", *arguments, **options)

    def script(self, name, *arguments):
        """Run a file of this folder against this install's library, and return its output."""
        return self.run("python", HERE / name, *arguments).stdout.decode()

    def serve(self, root, *flags, **options):
        return InstalledServer(self, root, *flags, **options)


TODAY = Install("today", BIN)


def last_release():
    return installed(COMMITS[-1])


@functools.cache
def installed(commit, repository=CHECKOUT):
    git = need_program("git"), "-C", repository
    found = run(*git, "cat-file", "-e", f"{commit}^{{commit}}", status=None)
    need(found.returncode == 0, f"the history back to {commit}; an sdist or shallow clone lacks it")
    home = BIN.parent / "releases" / commit
    home.parent.mkdir(exist_ok=True)
    with open(f"{home}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_built(home):
            _build(home, run(*git, "archive", commit).stdout)
    return Install(commit, home / "bin")


def _is_built(home):
    # Scripts name their interpreter, so an environment that was copied here is of no use.
    mark = home / "installed"
    return mark.exists() and mark.read_text() == str(home)


def _build(home, archive):
    shutil.rmtree(home, ignore_errors=True)
    venv.create(home, symlinks=True)  # borrowing our pip saves seconds
    pip = sys.executable, "-m", "pip", "--python", home / "bin/python"
    with tempfile.TemporaryDirectory() as source:
        run("tar", "-x", "-C", source, input=archive)
        run(*pip, "install", "--quiet", ".[all]", cwd=source, env=ISOLATED | _proxies())
    (home / "installed").write_text(str(home))


def _proxies():
    """`run` drops these, but pip may need them to reach its index."""
    return {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
