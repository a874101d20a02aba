"""The Python API: one suite for every kind of service, then each kind's own hazards."""

import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import (
    MIB,
    OK,
    blob_file,
    damage,
    free_port,
    live_records,
    run,
    sha,
    sha256,
    summary,
    wait_until,
)
from support.old_server import OldServer, ScriptedServer

import blobio
from blobio.client import Client, new_dialer
from blobio.transport.classic import ClassicTransport

SIZES = [0, 5, MIB, 5 * MIB + 1]


NATIVE = ["framed", "unix", "one-stage", "two-stage", "fs"]
only_native = pytest.mark.parametrize("blobs", NATIVE, indirect=True)


@pytest.fixture(params=[*NATIVE, "http"])
def blobs(request, serve, root, tmp_path):
    kind = request.param
    if kind == "fs":
        client = blobio.connect(f"fs:{root}")
    else:
        place = {
            "unix": f"unix:{tmp_path}/s",
            "two-stage": "bio4:127.0.0.1:0",
            "http": "http://127.0.0.1:0",
        }.get(kind, "127.0.0.1:0")
        server = serve("--prefork", 2, listen=[place])
        is_old = kind.endswith("-stage")
        client = (
            Client(ClassicTransport(new_dialer(server.address, 30)), "sha256")
            if is_old
            else server.connect()
        )
    with client:
        client.kind = kind
        yield client


def test_bytes_paths_and_streams(blobs, tmp_path):
    for size in SIZES:
        data = os.urandom(size)
        (tmp_path / "in").write_bytes(data)
        for source in (data, memoryview(data), tmp_path / "in", io.BytesIO(data)):
            assert blobs.put(source) == sha256(data)
        udig, stream = blobs.put(data, algorithm="SHA"), io.BytesIO()
        blobs.get_into(udig, stream)
        blobs.get_into(udig, tmp_path / "out")
        assert (
            blobs.get(f" {udig.upper()}\n")
            == stream.getvalue()
            == (tmp_path / "out").read_bytes()
            == data
        )
        for offset, length in [(0, size), (1, 3), (size // 2, 2 * MIB), (size + 9, 1), (0, 0)]:
            assert blobs.get_range(udig, offset, length) == data[offset : offset + length]


@pytest.mark.parametrize("size", SIZES[1:])
@only_native
def test_give_then_take(blobs, root, tmp_path, size):
    data, path = os.urandom(size), tmp_path / "file"
    path.write_bytes(data)
    udig = blobs.give(path)
    assert not path.exists() and blobs.eat(udig)
    with pytest.raises(FileNotFoundError):
        blobs.take(udig, tmp_path / "no/such/folder")
    blobs.take(udig, path)
    assert path.read_bytes() == data and not blobs.eat(udig)
    wait_until(lambda: sum(record.verb == "take" for record in live_records(root)) == 2)
    chats = sorted((r.verb, r.chat) for r in live_records(root) if r.verb != "eat")
    give = "ok,ok,ok" if blobs.kind == "two-stage" else "ok,ok"
    assert chats == [("give", give), ("take", "ok,no"), ("take", "ok,ok,ok")]


def test_many_at_once_keep_their_order(blobs):
    count = 40 if blobs.kind.endswith(("-stage", "http")) else 3000
    items = [b"%d" % (n % (count - 9)) for n in range(count)]
    items[7:7] = [os.urandom(2 * MIB), b"", os.urandom(MIB)]
    udigs = blobs.put_many(iter(items))
    assert udigs == list(map(sha256, items))
    assert list(blobs.get_many(udigs)) == items
    fetched = blobs.get_many([udigs[0], sha(b"absent"), udigs[1]])
    assert next(fetched) == items[0]
    assert blobs.get(udigs[2]) == items[2]  # in the middle of the other call
    with pytest.raises(blobio.NotFound):
        next(fetched)
    assert blobs.get(udigs[3]) == items[3]


def test_sizes_and_listing(blobs):
    stored = {
        blobs.put(b"x" * n, algorithm=name): n for n in (1, 2, 3) for name in ("sha", "sha256")
    }
    if blobs.kind.endswith("-stage"):
        with pytest.raises(blobio.Unsupported):
            list(blobs.listing())
    else:
        assert list(blobs.listing()) == sorted(stored.items())
        assert blobs.sizes([sha(b"xx"), sha(b"y"), sha(b"")] * 4000) == [2, None, 0] * 4000


@only_native
def test_wrap_and_roll(blobs, root):
    udig = blobs.put(b"x")
    name = blobs.wrap()
    assert summary(live_records(root)) == [("wrap", name, "ok", 45)]
    log = blobs.get(name).decode().strip()
    assert udig.encode() in blobs.get(log)
    blobs.roll(name)
    assert log.encode() not in blobs.get(blobs.wrap())
    with pytest.raises(blobio.Refused):
        blobs.roll(udig)


@pytest.mark.parametrize("size", [9, 3 * MIB])
def test_a_damaged_blob_leaves_the_output_as_it_was(blobs, root, tmp_path, size):
    target = tmp_path / "out/file"
    target.parent.mkdir()
    target.write_bytes(b"before")
    for fetch in [blobs.get_into] + [blobs.take] * (blobs.kind != "http"):
        udig = blobs.put(os.urandom(size))
        damage(blob_file(root, udig))
        with pytest.raises((blobio.Refused, blobio.VerificationError, blobio.Unavailable)):
            fetch(udig, target)
        assert os.listdir(target.parent) == ["file"] and target.read_bytes() == b"before"


def test_threads_may_share_a_client(blobs):
    with ThreadPoolExecutor(6) as pool:
        echoes = pool.map(lambda n: blobs.get(blobs.put(b"%d" % n)), range(60))
        assert list(echoes) == [b"%d" % n for n in range(60)]


@pytest.mark.parametrize("change", ["append", "truncate", "rewrite"])
def test_a_file_that_changes_is_neither_stored_nor_deleted(
    blobs, root, tmp_path, monkeypatch, change
):
    path = tmp_path / "file"
    path.write_bytes(os.urandom(3 * MIB))
    os.utime(path, (0, 0))
    pread, inode = os.pread, path.stat().st_ino

    def meddle(fd, size, offset):
        if offset == MIB and os.fstat(fd).st_ino == inode:
            with path.open("r+b") as file:
                file.truncate(MIB) if change == "truncate" else file.seek(
                    0, 2 * (change == "append")
                )
                file.write(b"changed")
        return pread(fd, size, offset)

    monkeypatch.setattr(os, "pread", meddle)
    with pytest.raises(blobio.SourceChanged):
        blobs.give(path)
    assert path.exists() and not list(root.glob("data/sha256/*/*"))


def test_misuse_has_named_errors(server):
    with server.connect() as blobs:
        for misuse in (
            lambda: blobs.put("text"),
            lambda: blobs.put(io.StringIO("text")),
            lambda: blobs.put(b"", algorithm="md5"),
            lambda: blobs.get("sha:abc\nwrap"),
            lambda: blobs.get_range(sha(b""), -1, 1),
            lambda: blobio.connect("no port"),
        ):
            with pytest.raises(blobio.UsageError):
                misuse()
    with pytest.raises(blobio.Unavailable, match="is biod running"):
        blobio.connect(f"127.0.0.1:{free_port()}")


def test_a_client_outlives_idle_timeouts_and_restarts(serve):
    server = serve("--net-timeout", "0.3")
    with server.connect() as blobs:
        udig = blobs.put(b"x")
        wait_until(lambda: not server.children("worker"))
        assert blobs.get(udig) == b"x"
        server.kill()
        server.start()
        assert blobs.get(udig) == b"x"


@pytest.mark.parametrize("two_stage", [False, True])
def test_falls_back_to_an_old_server(tmp_path, two_stage):
    with (
        OldServer(two_stage) as old,
        blobio.connect("bio4:" * two_stage + old.address, algorithm="sha") as blobs,
    ):
        data = os.urandom(2 * MIB)
        udig = blobs.put(io.BytesIO(data))
        assert blobs.get(udig) == data
        blobs.take(udig, tmp_path / "file")
        assert old.blobs == {}
        assert blobs.give(tmp_path / "file") == udig
        assert old.blobs == {udig: data} and old.answers == [OK, OK]


@pytest.mark.parametrize("is_kept", [True, False])
def test_give_is_safe_when_the_server_is_two_stage_and_the_user_did_not_say(tmp_path, is_kept):
    path = tmp_path / "file"
    path.write_bytes(b"precious")
    with (
        OldServer(two_stage=True, keeps=is_kept) as old,
        blobio.connect(old.address, algorithm="sha") as blobs,
    ):
        if is_kept:
            assert old.blobs[blobs.give(path)] == b"precious"
        else:
            for send in (blobs.put, blobs.give):
                with pytest.raises(blobio.Refused):
                    send(path)
    assert path.exists() != is_kept


def test_give_is_safe_when_the_server_is_one_stage_and_the_user_said_bio4(tmp_path):
    (tmp_path / "file").write_bytes(b"precious")
    with OldServer() as old, blobio.connect(f"bio4:{old.address}", timeout=0.3) as blobs:
        with pytest.raises(blobio.Unavailable, match="leave out bio4:"):
            blobs.give(tmp_path / "file")
        assert (tmp_path / "file").exists()


def test_a_lying_old_server_is_caught_and_never_told_ok(tmp_path):
    with OldServer() as old, blobio.connect(old.address, timeout=0.5) as blobs:
        old.blobs[sha(b"true")] = b"fake"
        with pytest.raises(blobio.VerificationError):
            blobs.get(sha(b"true"))
        with pytest.raises(blobio.BlobioError):
            blobs.take(sha(b"true"), tmp_path / "file")
        assert wait_until(lambda: old.answers) == [b""] and os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (b"ok 4\nfake", blobio.VerificationError),
        (b"part 2 4\ntrok 0\n", blobio.VerificationError),
        (b"ok 4\ntr", blobio.Unavailable),
        (b"bye\n", blobio.Unavailable),
        (b"ok -\n", blobio.ProtocolError),
        (b"HTTP/1.1 400 Bad Request\r\n", blobio.ProtocolError),
        (b"no 28 full\x1b[2J\n", blobio.NoSpace),
    ],
)
def test_a_lying_framed_server_is_caught(answer, error):
    with ScriptedServer(answer) as liar, blobio.connect(liar.address) as blobs:
        for fetch in (blobs.get, lambda udig: list(blobs.get_many([udig]))):
            with pytest.raises(error) as caught:
                fetch(sha(b"true"))
            assert str(caught.value).isprintable()


def test_a_pooled_connection_that_dies_unnoticed_is_replaced():
    with (
        ScriptedServer(b"ok 4\ntrue", hears_more=True) as server,
        blobio.connect(server.address) as blobs,
    ):
        assert [
            blobs.get(sha(b"true")),
            *blobs.get_many([sha(b"true")]),
            blobs.get(sha(b"true")),
        ] == [b"true"] * 3
        with pytest.raises(blobio.Unavailable):
            blobs.wrap()


def test_neither_side_loads_what_it_does_not_use(server):
    udig = server.put(b"x")
    show = "import sys; print(*sys.modules, file=sys.stderr)"
    argv = ["blobio", "get", udig, "--service", server.address]
    get = f"import sys, blobio.cli.main as cli; sys.argv = {argv}; cli.main()"
    heavy = {
        "typing",
        "socket",
        "ssl",
        "logging",
        "threading",
        "psutil",
        "tqdm",
        "blake3",
        "shutil",
        "ctypes",
        "json",
    }
    bare = set(run(sys.executable, "-c", show).stderr.decode().split())
    for code, also in (
        (get, {"biod"}),
        ("import biod.main, biod.master", {"argparse", "re", "tomllib", "daemon"}),
    ):
        loaded = set(run(sys.executable, "-c", f"{code}; {show}").stderr.decode().split())
        assert (loaded - bare) & (heavy | also) == set()
