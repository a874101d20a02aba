import pytest

import blobio


@pytest.fixture(autouse=True)
def cache_home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def client(root):
    with blobio.connect(f"fs:{root}") as client:
        yield client


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "folder"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
