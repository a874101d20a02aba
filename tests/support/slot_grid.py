"""Grids of real servers, and the files behind them."""

import contextlib
import json
import os
import shutil
import signal
import socket
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from blobio import slots
from blobio.slots import layout, patience
from blobio.slots.trailer import parse_trailer
from support.harness import PATIENCE, Server, cli, need_shared

SEGMENT = 131073  # at k = 3
DATA_AT = 468
WAITS = {
    name: getattr(patience, name) for name in ("READ", "WRITE", "IN_DOUBT", "BLOCKS", "SENDING")
}


class Farm(contextlib.ExitStack):
    def __init__(self, folder, count=10, flags=()):
        super().__init__()

        def start(number):
            server = Server(Path(folder) / f"s{number}", *flags)
            self.callback(server.kill)
            return server

        try:
            with ThreadPoolExecutor(3) as pool:
                self.servers = list(pool.map(start, range(count)))
        except BaseException:
            self.close()
            raise

    def dead_address(self):
        """Return a port that we hold, and that refuses connections."""
        sock = self.enter_context(socket.socket())
        sock.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{sock.getsockname()[1]}"

    def addresses(self, down=()):
        return [self.dead_address() if each in down else each.address for each in self.servers]

    def connect(self, down=(), **options):
        return self.enter_context(slots.connect(self.addresses(down), **options))

    def cli(self, *arguments, env=None, down=(), **options):
        grid = {"BLOBIO_GRID": ",".join(self.addresses(down))}
        return cli("slot", *arguments, env=grid | (env or {}), **options)

    def files(self, cap):
        """Map each container's path to its server, in the order of the share numbers."""
        found = [(path, each) for each in self.servers for path in bucket(each, cap).glob("*")]
        return dict(sorted(found, key=lambda entry: int(entry[0].name)))

    def holders(self, cap):
        return list(self.files(cap).values())

    def snapshot(self, cap):
        return {path: path.read_bytes() for path in self.files(cap)}

    def counted(self, verb, what, servers=()):
        return sum(each.status()["requests"][verb][what] for each in servers or self.servers)


def bucket(server, cap):
    index = slots.Cap(cap).storage_index
    return server.root / "data/shares" / index[:2] / index


def restore(snapshot, paths):
    for path in paths:
        path.write_bytes(snapshot[path])


def change_trailer(path, change):
    whole = path.read_bytes()
    size, tail_at = int.from_bytes(whole[84:92]), int.from_bytes(whole[92:100])
    share = whole[DATA_AT : DATA_AT + size]
    end = layout.parse_front(share, size).offsets.end
    share = share[:end] + change(parse_trailer(share[end:]))
    sizes = len(share).to_bytes(8) + (DATA_AT + len(share)).to_bytes(8)
    path.write_bytes(whole[:84] + sizes + whole[100:DATA_AT] + share + whole[tail_at:])


def strip_trailers(paths):
    """Leave the shares as Tahoe, or a release that took no votes, would have written them."""
    for path in paths:
        change_trailer(path, lambda _: b"")


def flip(path, offset):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0x41]), offset)


@contextlib.contextmanager
def frozen(servers):
    for server in servers:
        os.killpg(server.process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for server in servers:
            os.killpg(server.process.pid, signal.SIGCONT)


@contextlib.contextmanager
def heard_warnings():
    """Yield a list that, after the block, holds the text of each warning."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slots.SlotWarning)
        yield messages
    messages += [str(each.message) for each in caught if each.category is slots.SlotWarning]


def tahoe_fixture(name):
    folder = need_shared("fixtures/tahoe-shares")
    manifest = json.loads((folder / "manifest.json").read_text())
    return folder, next(entry for entry in manifest["files"] if entry["name"] == name)


def install(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    with Farm(tmp_path_factory.mktemp("farm")) as running, pytest.MonkeyPatch.context() as patch:
        for name in WAITS:  # on a busy machine, a healthy server must not be taken for a slow one
            patch.setattr(patience, name, PATIENCE)
        yield running
        for server in running.servers:
            assert "internal error" not in server.log(), server.log()


@pytest.fixture
def no_live_rivals(monkeypatch):
    monkeypatch.setattr(patience, "RIVAL_OF_READER", 0)
    monkeypatch.setattr(patience, "RIVAL_OF_WRITER", 0)


@pytest.fixture
def usual_waits(farm, monkeypatch):
    for name, seconds in WAITS.items():
        monkeypatch.setattr(patience, name, seconds)


def marks(name):
    """One worker runs a module, so it starts one farm. A warning must be expected."""
    strict = pytest.mark.filterwarnings("error::blobio.slots.errors.SlotWarning")
    return [pytest.mark.xdist_group(name), strict]


def create_on(server, data=b"x", n=1):
    with slots.connect(server.address) as grid, heard_warnings():
        return grid.create(data, k=1, n=n).cap


def read_from(server, cap):
    with slots.connect(server.address) as grid:
        return grid.open(cap).read()
