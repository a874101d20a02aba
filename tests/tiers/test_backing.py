"""A root in front of real Ceph."""

import os
import shutil
from pathlib import Path

import pytest
from support.ceph import DROP, error
from support.harness import MIB, NO, peak_memory, sha, sha256, wait_until
from support.tiers import dirty

import blobio

pytestmark = pytest.mark.xdist_group("ceph")


def test_after_a_flush_the_disk_can_go(backed, ceph, prefix):
    server = backed("--prefork", 2, port=ceph.port)
    blobs = [b"%d" % n for n in range(1100)] + [os.urandom(3 * MIB)]
    with server.connect() as client:
        udigs = client.put_many(blobs)
    chain = server.wrap()[0]
    server.cli("flush")
    assert dirty(server) == 0
    ceph.s3.put_object(Bucket="blobs", Key=f"{prefix}/not-a-blob", Body=b"x")
    server.kill()
    shutil.rmtree(server.root)
    server.start()
    with server.connect() as client:
        assert set(udigs) < dict(client.listing()).keys() and len(list(client.listing())) == 1103
        assert list(client.get_many(udigs)) == blobs
    assert b"whole" in server.cli("brr", "check", "--chain", chain).stdout
    assert server.ask(f"take {udigs[0]}") == NO
    assert backed(name="second").get(udigs[7]) == blobs[7]


def test_the_dirty_set_survives_an_outage_and_kill_9(backed, proxy):
    proxy.rule = lambda _: DROP
    server = backed("--cache-size", "4K")
    udigs = [server.put(os.urandom(9000)) for _ in range(3)]
    assert server.cli("dropcache").stdout == b"dropped 0 blobs\n"
    for arguments in (["flush"], ["get", sha(b"absent")]):
        assert b"s3://blobs/" in server.cli(*arguments, status=3).stderr
    server.kill()
    server.start()
    server.await_log("cannot upload, and will try again")
    assert dirty(server) == 3 and all(map(server.has, udigs))
    proxy.rule = lambda _: None
    server.await_log("uploads have caught up")
    wait_until(lambda: not list(server.root.glob("data/cache-*/*/*/*")), "eviction")
    assert dirty(server) == 0 and all(map(server.has, udigs))


def test_throttling_delays_uploads_and_loses_none(backed, proxy):
    faults = [error(503, "SlowDown")] * 12
    proxy.rule = lambda _: faults.pop() if faults else None
    server = backed()
    udigs = [server.put(b"%d" % n) for n in range(4)]
    wait_until(lambda: dirty(server) == 0, seconds=90)
    assert not faults and server.cli("dropcache").stdout == b"dropped 4 blobs\n"
    assert all(map(server.has, udigs))


def test_write_through_acknowledges_only_after_the_upload(backed, proxy, ceph, prefix):
    server = backed("--write-through")
    udig = server.put(b"x")
    assert ceph.s3.get_object(Bucket="blobs", Key=f"{prefix}/{udig}")["Body"].read() == b"x"
    proxy.rule = lambda _: DROP
    assert server.offer(b"y") == NO
    proxy.rule = lambda seen: error(403, "AccessDenied") if seen.method == "PUT" else None
    with server.connect() as client:
        assert client.sizes([udig, sha(b"y"), sha(b"")]) == [1, None, 0]


def test_a_large_blob_goes_in_parts_and_only_the_uploader_loads_the_library(backed, proxy):
    server = backed("--prefork", 1)
    server.put(b"x")
    server.cli("flush")
    uploader = server.helper("uploader").pid
    before = peak_memory(uploader)
    blob = os.urandom(120 * MIB)
    udig = server.put(blob)
    server.cli("flush")
    server.cli("dropcache")
    assert server.get(udig) == blob
    assert sum("partNumber" in request.query for request in proxy.requests) == 8
    assert peak_memory(uploader) - before < 32 * MIB
    for process in [server.pid, *(child.pid for child in server.children())]:
        assert ("/_ssl." in Path(f"/proc/{process}/maps").read_text()) == (process == uploader)


@pytest.mark.parametrize("size", [9, 2 * MIB])
def test_a_damaged_object_is_caught_and_healed_by_a_put(backed, ceph, prefix, size):
    server, blob = backed(), os.urandom(size)
    ceph.s3.put_object(Bucket="blobs", Key=f"{prefix}/{sha256(blob)}", Body=bytes(size))
    with server.connect() as client, pytest.raises(blobio.Corrupt):
        client.get(sha256(blob))
    (server.root / "file").write_bytes(blob)
    for arguments in (["put", server.root / "file"], ["flush"], ["dropcache"]):
        server.cli(*arguments)
    assert server.get(sha256(blob)) == blob


def test_a_missing_bucket_is_not_a_missing_blob(backed):
    with backed(bucket="no-such-bucket").connect() as client:
        for ask in (client.get, lambda udig: client.sizes([udig])):
            with pytest.raises(blobio.Unavailable, match="NoSuchBucket"):
                ask(sha(b"x"))


def test_a_killed_uploader_and_a_reload_are_ridden_out(backed):
    server = backed("--prefork", 1)
    for disturb in (lambda: server.helper("uploader").kill(), server.reload):
        udig = server.put(os.urandom(9))
        server.cli("flush")
        server.cli("dropcache")
        old = server.helper("uploader")
        disturb()
        wait_until(lambda: not old.is_running())  # noqa: B023
        assert server.has(udig)
    server.stop()
    assert os.listdir(server.root / "run") == []
