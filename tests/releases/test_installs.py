"""The other tests here prove nothing unless a release runs its own code."""

from pathlib import Path

import psutil
import pytest
from support.harness import CHECKOUT

from releases.installs import COMMITS, installed


def test_a_release_imports_its_own_packages(release, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    code = "import biod, blobio; print(biod.__file__, blobio.__file__, sep='\\n')"
    paths = release.run("python", "-c", code, cwd=CHECKOUT).stdout.decode().splitlines()
    assert [Path(path).is_relative_to(release.bin.parent) for path in paths] == [True, True]


def test_a_release_serves_from_its_own_environment(release, serve_with):
    mapped = psutil.Process(serve_with(release).pid).memory_maps()
    assert any(Path(each.path).is_relative_to(release.bin.parent) for each in mapped)


def test_without_the_history_a_test_skips_and_says_why(tmp_path, monkeypatch):
    monkeypatch.delenv("BLOBIO_NO_SKIPS", raising=False)
    with pytest.raises(pytest.skip.Exception, match=r"the history back to|the program git"):
        installed(COMMITS[0], tmp_path / "sdist")
