"""The sdist, the wheel that is built from it, and the files that the wheel can install."""

import os
import re
import shutil
import sys
import tarfile
import zipfile

import pytest
from support.harness import CHECKOUT, cli, need, need_program, run

from blobio.cli.table import COMMANDS

pytestmark = pytest.mark.xdist_group("distribution")  # so that it is built once


@pytest.fixture(scope="module")
def tracked():
    need((CHECKOUT / ".git").exists(), "a git checkout")
    return run(need_program("git"), "ls-files", cwd=CHECKOUT).stdout.decode().splitlines()


@pytest.fixture(scope="module")
def dist(tracked, tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    for name in tracked:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, source / name, follow_symlinks=False)
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return source / "dist"


@pytest.fixture(scope="module")
def prefix(dist, tmp_path_factory):
    site, prefix = tmp_path_factory.mktemp("site"), tmp_path_factory.mktemp("prefix")
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    run(sys.executable, "-m", "biod", "install-files", prefix, cwd=site)
    return prefix


def test_the_sdist_has_every_file_and_its_tests_run(dist, tracked, tmp_path):
    with tarfile.open(next(dist.glob("*.tar.gz"))) as archive:
        archive.extraction_filter = lambda member, _: member
        archive.extractall(tmp_path)
    (top,) = tmp_path.iterdir()
    assert [name for name in tracked if not (top / name).exists()] == []
    page = "tests/server/test_config.py::test_the_example_file_and_the_manual_have_every_setting"
    run(sys.executable, "-m", "pytest", page, cwd=top)


def test_the_wheel_has_every_module_and_nothing_else(dist, tracked):
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
    ours = {name for name in tracked if name.startswith(("biod/", "blobio/"))}
    units = {f"biod/install/{name}" for name in tracked if name.startswith("systemd/")}
    assert names == ours - {"biod/install/systemd"} | units


def test_the_wheel_installs_the_units_and_the_example(prefix):
    for shipped, installed in {
        "systemd/biod.service": "lib/systemd/system/biod.service",
        "systemd/biod.sysusers": "lib/sysusers.d/biod.conf",
        "etc/biod.toml.example": "share/doc/blobio/biod.toml.example",
    }.items():
        assert (prefix / installed).read_bytes() == (CHECKOUT / shipped).read_bytes()


def test_every_command_has_a_man_page(prefix):
    pages = {path.stem for path in prefix.glob("share/man/man1/*")}
    assert pages >= {"blobio", "blobio-brr-check", *(f"blobio-{name}" for name in COMMANDS)}
    for page, words in {
        "blobio": r"blobio-put\(1\)\s+store files",
        "blobio-post": r"--exchange xs_ana \\\n",
        "blobio-slot-create": r"-k K\s+shares to read",
        "biod": r"--prefork N\|auto",
    }.items():
        done = run(need_program("man"), "--warnings", "-M", prefix / "share/man", page)
        assert done.stderr == b"" and re.search(words, done.stdout.decode())


BASH = """
source "$0/share/bash-completion/completions/${1%% *}"
read -ra COMP_WORDS <<< "$1"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
"$(complete -p "${1%% *}" | awk '{ print $(NF - 1) }')"; echo "${COMPREPLY[@]}"
"""
FISH = "set -p fish_complete_path $argv[1]/share/fish/vendor_completions.d; complete -C $argv[2]"
# zsh completes only at a terminal, so this types into one, and then has the line printed.
ZSH = r"""
zmodload zsh/zpty; zpty inner zsh -fi
zpty -w inner "fpath=($0/share/zsh/site-functions \$fpath); autoload compinit; compinit -uD"
zpty -w inner 'show() { print "<<$BUFFER>>"; exit }; zle -N show'
zpty -w inner 'bindkey -e "^X" show; echo RE""ADY'
zpty -r inner seen '*READY*'; zpty -wn inner "$1"$'\t\C-x'
zpty -r inner seen '*<<b*>>*'; print -r -- "${${seen##*<<}%%>>*}"
"""


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_each_shell_completes_commands_options_and_values(prefix, tmp_path, shell):
    (tmp_path / "holiday.jpg").touch()
    script = {"bash": BASH, "zsh": ZSH, "fish": FISH}[shell]
    env = {"HOME": tmp_path, "PATH": f"{os.path.dirname(sys.executable)}:/usr/bin:/bin"}
    for typed, word in {
        "blobio dropc": "dropcache",
        "blobio slot repair --forc": "--force",
        "blobio put --algorithm bla": "blake3",
        "blobio put holi": "holiday.jpg",
        "biod --prefo": "--prefork",
    }.items():
        done = run(need_program(shell), "-c", script, prefix, typed, cwd=tmp_path, env=env)
        assert word in done.stdout.decode().split(), (typed, done)


def test_completion_prints_the_installed_script(prefix):
    installed = (prefix / "share/bash-completion/completions/blobio").read_bytes()
    assert cli("completion", "bash").stdout == installed + b"\n"
