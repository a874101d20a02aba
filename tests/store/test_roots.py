"""Roots written by the C servers and by each release, and the format version."""

import hashlib
import os
import tarfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.harness import (
    BIOD,
    NO,
    OK,
    assert_one_chain,
    cli,
    damage,
    need_root,
    need_shared,
    read,
    run,
    sha,
    wait_until,
)


@pytest.fixture(params=["biod", "bio4d"])
def c_root(request, root):
    with tarfile.open(need_shared(f"fixtures/root-{request.param}.tar.gz")) as archive:
        archive.extraction_filter = lambda member, _: member
        archive.extractall(root)
    return root


def listed(root):
    return dict(line.split() for line in (root / "blobs.txt").read_text().splitlines())


def plant_as_bio4d(root, blob):
    digest = sha(blob)[4:]
    path = root / "data/fs_sha" / digest[:3] / digest[3:6] / digest
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(blob)
    return path


def test_its_blobs_are_served_listed_and_taken(c_root, serve):
    server = serve()
    with server.connect() as blobs:
        assert set(listed(c_root)) <= dict(blobs.listing()).keys()
    for udig, expected in listed(c_root).items():
        blob = server.get(udig)
        assert hashlib.sha256(blob).hexdigest() == expected
        server.put(blob, udig)
        with server.begin(f"take {udig}") as sock:
            sock.sendall(OK)
            assert read(sock) == OK + blob + OK
        assert not server.has(udig)
    assert not (c_root / "data/sha").exists()

    def empty_folders():
        return [folder for folder, inner, files in os.walk(c_root / "data") if not inner + files]

    wait_until(
        lambda: all(folder.endswith(("/tmp", "_bc160", "_btc20")) for folder in empty_folders())
    )


def test_its_logs_join_the_next_wrap_in_one_chain(c_root, serve):
    (live,) = (path.read_bytes() for path in (c_root / "spool").glob("*.brr"))
    unrolled = {path.stem for path in (c_root / "spool/wrap").iterdir()}
    server = serve()
    assert server.ask(f"take {min(unrolled)}") == NO
    name, logs = server.wrap()
    assert set(logs[1:]) == unrolled
    assert server.get(logs[0]).startswith(live)
    assert_one_chain(lambda udig: in_order(server.get(udig), logs), logs)
    assert server.ask(f"roll {name}") == OK
    assert len(server.wrap()[1]) == 1


def in_order(blob, logs):
    """The C servers list the older logs of a set in no order."""
    lines = blob.decode().splitlines()
    return (
        "".join(f"{log}\n" for log in logs if log in lines).encode() if lines[0] in logs else blob
    )


def test_a_second_live_log_and_a_frozen_one_are_wrapped_too(root, serve):
    server = serve()
    server.put(b"x")
    texts = {"bio4d.brr": b"one\n", "biod-1450000000-00001.brr": b"two\n"}
    for name, text in texts.items():
        (root / "spool" / name).write_bytes(text)
    assert sorted(map(server.get, server.wrap()[1][1:])) == sorted(texts.values())
    assert len(server.wrap()[1]) == 4


def test_a_damaged_legacy_blob_is_healed_and_a_take_removes_every_copy(root, serve):
    blob = os.urandom(99)
    old = plant_as_bio4d(root, blob)
    server = serve()
    damage(old)
    assert server.get(server.put(blob)) == blob
    assert not old.exists()
    plant_as_bio4d(root, blob)
    assert server.take(blob) == OK
    assert not server.has(sha(blob))


def test_put_take_and_trim_race_in_one_folder(root, serve, model):
    neighbours = [blob for n in range(60_000) if sha(blob := b"%d" % n).startswith("sha:abc")][:4]
    for blob in neighbours:
        plant_as_bio4d(root, blob)
    server = serve(*model)

    def own(blob):
        for _ in range(40):
            assert server.get(server.put(blob)) == blob
            assert server.take(blob) == OK

    def share(_):
        blob = neighbours[0]
        for _ in range(40):
            server.put(blob)
            with server.begin(f"take {sha(blob)}") as sock:
                sock.sendall(OK)
                assert read(sock) in (NO, OK + blob + OK, OK + blob + NO)

    def prune():
        """As an operator's `find -empty -delete` might, between requests."""
        for folder in ("data/sha/ab", "data/sha"):
            (root / folder).rmdir()

    with ThreadPoolExecutor(6) as pool:
        for future in [pool.submit(own, b) for b in neighbours[1:]] + [
            pool.submit(share, n) for n in range(3)
        ]:
            future.result()
    server.put(neighbours[0])
    assert server.take(neighbours[0]) == OK
    prune()
    assert server.has(server.put(neighbours[0]))


def test_format_one_is_what_was_released(root, serve):
    udig = "sha:cd50d19784897085a8d0e3e413f8612b097c03f1"
    record = (
        f"2026-12-20T06:00:00.000000001+00:00\tfs~pid=1;uid=0\tput\t{udig}\tok\t13\t0.001000000\n"
    )
    for name, text in {
        "data/format": "1\n",
        "data/sha/cd/cd50d19784897085a8d0e3e413f8612b097c03f1": "hello, world\n",
        "spool/biod.brr": record,
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    server = serve()
    assert server.get(server.wrap()[1][0]) == record.encode()
    assert server.get(udig) == b"hello, world\n"


def test_a_newer_format_is_refused_and_left_untouched(root):
    (root / "data").mkdir(parents=True)
    (root / "data/format").write_text("99\n")
    for done in (
        run(BIOD, "--root", root, "--port", 0, status=3),
        cli("put", "-", "--service", f"fs:{root}", status=3),
        cli("fsck", "--root", root, status=3),
    ):
        assert b"format version 99" in done.stderr and b"upgrade" in done.stderr
    assert [path.name for path in root.rglob("*")] == ["data", "format"]


def test_the_superuser_leaves_nothing_that_the_owner_cannot_write(root):
    need_root()
    root.mkdir()
    os.chown(root, 65534, 65534)
    udig = cli("put", "-", "--service", f"fs:{root}", input=b"x").stdout.split()[0].decode()
    cli("wrap", "--service", f"fs:{root}")
    damage(next(root.glob(f"data/sha256/*/{udig[7:]}")))
    cli("fsck", "--root", root, status=1)
    assert {path.stat().st_uid for path in root.rglob("*")} == {65534}
