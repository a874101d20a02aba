"""The manual's `sh` and `python` blocks run as they stand, and its links lead somewhere.

Each page gets a folder like the checkout after `make run`, with its own ports and its own /tmp.
A block that needs root, a broker or another program is written without a language, and is not run.
"""

import contextlib
import os
import re
import shutil
import signal
import sys

import pytest
from support.harness import BIN, CHECKOUT, free_port, need_program, run

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PORT = re.compile(r"(?<=[: ])(1797|1798|8080|1800\d)\b")


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@by_name([page for page in PAGES if BLOCK.search(page.read_text())])
def test_the_examples_run(page, serve, tmp_path):
    home, scratch = tmp_path / "checkout", tmp_path / "tmp"
    shutil.copytree(CHECKOUT / "docs", home / "docs")
    shutil.copy(CHECKOUT / "README.md", home)
    scratch.mkdir()
    server = serve("--prefork", 2, root=home)
    server.wrap()  # so that there is a live log
    ports = {"1797": str(server.port)}
    env = {"PATH": f"{BIN}:{os.environ['PATH']}", "BLOBIO_SERVICE": server.address}
    env |= {"HOME": tmp_path, "XDG_CACHE_HOME": tmp_path / "cache"}
    try:
        for language, text in BLOCK.findall(page.read_text()):
            for program in set(text.split()) & {"curl", "nc"}:
                need_program(program)
            text = PORT.sub(lambda port: ports.setdefault(port[0], str(free_port())), text)
            text = text.replace("/tmp/", f"{scratch}/").replace(".venv/bin", str(BIN))
            shell = ("bash", "-euc") if language == "sh" else (sys.executable, "-c")
            run(*shell, text, cwd=home, env=env)
    finally:
        for pid_file in scratch.rglob("biod.pid"):  # of a daemon that a failure left running
            with contextlib.suppress(OSError, ValueError):
                os.kill(int(pid_file.read_text()), signal.SIGTERM)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@by_name(PAGES)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
