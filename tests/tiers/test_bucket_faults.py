"""A root in front of Ceph, with S3's errors injected where Ceph would not give them."""

import os
import ssl
import threading

import pytest
from support.ceph import DROP, FaultyProxy, Tunnel, error
from support.harness import MIB, blob_file, damage, sha, sha256, wait_until
from support.tiers import WITH_HTTP, dirty, gauge, page

import blobio

pytestmark = pytest.mark.xdist_group("ceph")


def fill(tmp_path, blobs):
    """Leave a backlog in the root, before it starts."""
    with blobio.connect(f"fs:{tmp_path}/root") as client:
        return client.put_many(blobs)


def test_an_objects_trouble_costs_only_that_object(backed, proxy, ceph, prefix, tmp_path):
    blobs = [b"%d" % n for n in range(150)] + [os.urandom(2 * MIB) for _ in range(3)]
    udigs = fill(tmp_path, blobs)
    damage(blob_file(tmp_path / "root", udigs[-1]), MIB)
    faults = {
        udigs[0]: error(403, "AccessDenied"),
        udigs[1]: error(500, "InternalError"),
        udigs[2]: error(400, "EntityTooLarge"),
        udigs[3]: DROP,
        udigs[-2]: error(400, "KMS.DisabledException"),
    }
    proxy.rule = lambda seen: faults.get(seen.key[len(prefix) + 1 :])
    server = backed(listen=WITH_HTTP)
    said = server.cli("flush", status=1).stderr.decode()
    # The first failure is named, and that may be the damaged blob.
    assert any(udig in said for udig in (*faults, udigs[-1])) and "more failed too" in said, said
    good = set(udigs[:-1]) - faults.keys()
    assert ceph.keys(prefix) == good and dirty(server) == 5
    assert all(proxy.count("PUT", udig) == 1 for udig in good)
    assert f"corrupt blob {udigs[-1]}" in server.log()
    wait_until(lambda: gauge(server, "refused_blobs") == [5])
    assert all(f"cannot upload {udig}" in server.log() for udig in faults)
    assert gauge(server, "upstream_up") == [1] and gauge(server, "backlog_age_seconds")[0] > 0

    unreadable = {
        udigs[10]: error(403, "InvalidObjectState"),
        udigs[11]: error(500, "InternalError"),
    }
    faults.clear()
    server.cli("flush")
    server.cli("dropcache")
    wait_until(lambda: gauge(server, "refused_blobs") + gauge(server, "backlog_age") == [0, 0])
    faults.update(unreadable)
    listing = "".join(f"{udig}  {at}\n" for at, udig in enumerate(udigs[:20])).encode()
    said = server.cli("get", "--into", tmp_path / "out", input=listing, status=1).stderr.decode()
    assert len(os.listdir(tmp_path / "out")) == 18
    assert "archived; restore it" in said and "InternalError" in said and "No such" not in said


def test_a_bucket_that_only_takes_writes(backed, proxy, ceph, prefix, tmp_path):
    """Without s3:ListBucket, S3 says 403 for a missing key, where Ceph's owner hears 404."""
    proxy.rule = lambda seen: None if seen.method == "PUT" else error(403, "AccessDenied")
    server = backed()
    (tmp_path / "file").write_bytes(b"x")
    server.cli("put", tmp_path / "file")
    server.cli("flush")
    assert ceph.keys(prefix) == {sha256(b"x")}
    assert b"s3:ListBucket" in server.cli("get", sha(b"absent"), status=1).stderr


def test_puts_go_on_whatever_the_bucket_does(backed, proxy, tmp_path):
    released = threading.Event()
    server = backed("--net-timeout", "1h", listen=WITH_HTTP)
    rules = [lambda _: error(503, "SlowDown"), lambda _: DROP, lambda _: released.wait() and DROP]
    try:
        for count, rule in enumerate(rules):
            proxy.rule = rule
            (tmp_path / "file").write_bytes(os.urandom(2 * MIB * (count % 2) + 9))
            server.cli("put", tmp_path / "file", "--timeout", 10)
            assert server.reload()
    finally:
        released.set()
    wait_until(lambda: gauge(server, "upstream_up") == [0])
    status, text = page(server, "/health")
    assert status == 200 and "is down" in text and dirty(server) == 3
    (stamp,) = wait_until(lambda: list(server.root.glob("data/cache-*/behind")))
    server.kill()
    os.utime(stamp, (1, 1))
    server.start()
    wait_until(lambda: gauge(server, "backlog_age")[0] > 1e9)
    proxy.rule = lambda _: None
    wait_until(lambda: gauge(server, "upstream_up") + gauge(server, "backlog_age") == [1, 0])
    assert dirty(server) == 0


def test_throttling_narrows_the_requests_and_repeats_none(backed, proxy, ceph, prefix, tmp_path):
    inside, gate = [], threading.Semaphore(6)

    def throttle(seen):
        if seen.method != "PUT":
            return None
        if not gate.acquire(blocking=False):
            return error(503, "SlowDown")
        inside.append(seen.key)
        threading.Timer(0.02, gate.release).start()
        return None

    udigs = fill(tmp_path, [b"%d" % n for n in range(200)])
    proxy.rule = throttle
    server = backed(listen=WITH_HTTP)
    wait_until(lambda: ceph.keys(prefix) == set(udigs), seconds=90)
    assert len(inside) == 200 and gauge(server, "upstream_throttled")[0] > 0
    assert "is down" not in server.log()


def test_renewed_credentials_and_another_region_are_picked_up(backed, proxy, tmp_path):
    def issue(key, secret):
        keys = f"[default]\naws_access_key_id={key}\naws_secret_access_key={secret}\n"
        (tmp_path / "keys").write_text(keys)

    def redirect(seen):
        if "/us-east-1/" not in seen.headers["Authorization"]:
            return error(301, "PermanentRedirect")._replace(
                headers={"x-amz-bucket-region": "us-east-1"}
            )
        return None

    issue("expired", "expired")
    proxy.rule = redirect
    env = {
        "AWS_ACCESS_KEY_ID": None,
        "AWS_SECRET_ACCESS_KEY": None,
        "AWS_SHARED_CREDENTIALS_FILE": tmp_path / "keys",
        "AWS_DEFAULT_REGION": "eu-west-1",
    }
    server = backed(env=env)
    server.put(b"x")
    assert b"InvalidAccessKeyId" in server.cli("flush", status=3).stderr
    issue("test", "test-secret")
    wait_until(lambda: dirty(server) == 0)


def test_cut_transfers_go_on_where_they_stopped(backed, proxy):
    blob = os.urandom(33 * MIB)
    proxy.rule = lambda seen: DROP if seen.query.get("partNumber") == "3" else None
    server = backed()
    udig = server.put(blob)
    server.await_log(f"cannot upload {udig}")
    server.kill()
    late_errors = [error(200, "InternalError")]
    proxy.rule = lambda seen: late_errors.pop() if seen.method == "POST" and late_errors else None
    server.start()
    server.cli("flush")
    parts = [seen.query.get("partNumber") for seen in proxy.requests]
    assert parts.count("1") == parts.count("2") == 1 and not late_errors
    assert not list(server.root.glob("data/cache-*/upload-*"))

    server.cli("dropcache")
    proxy.sent = 0
    with server.connect() as client:
        assert client.get_range(udig, 20 * MIB, 100) == blob[20 * MIB :][:100]
        assert client.get_range(udig, len(blob) - 5, 100) == blob[-5:]
        assert proxy.sent < 4096
        proxy.cut_after = 12 * MIB
        assert client.get(udig) == blob and proxy.sent < 34 * MIB


def test_an_upload_that_the_bucket_has_dropped_begins_again(backed, proxy, ceph, prefix):
    proxy.rule = lambda seen: (
        error(403, "AccessDenied") if seen.query.get("partNumber") == "2" else None
    )
    server = backed()
    udig = server.put(bytes(17 * MIB))
    server.cli("flush", status=1)
    (upload,) = ceph.s3.list_multipart_uploads(Bucket="blobs", Prefix=prefix)["Uploads"]
    ceph.s3.abort_multipart_upload(Bucket="blobs", Key=upload["Key"], UploadId=upload["UploadId"])
    proxy.rule = lambda _: None
    server.cli("flush")
    assert ceph.keys(prefix) == {udig}


def test_the_bucket_checks_what_it_receives(backed, proxy, ceph, prefix):
    garbled = [b"wrong"]
    proxy.garble = lambda body: garbled.pop() if body == b"right" and garbled else body
    udig = backed("--write-through").put(b"right")
    assert proxy.count("PUT") == 2 and not garbled
    assert ceph.s3.get_object(Bucket="blobs", Key=f"{prefix}/{udig}")["Body"].read() == b"right"


def test_bytes_that_the_bucket_has_are_not_sent_again(backed, node, link, proxy, tmp_path):
    blobs = [os.urandom(100_000), os.urandom(2 * MIB)]
    root = backed("--write-through")
    wire = link(root)
    leaf = node("leaf", wire)
    for blob in blobs:
        (tmp_path / "file").write_bytes(blob)
        root.cli("put", tmp_path / "file")
        for server in (root, leaf):
            for arguments in (["put", tmp_path / "file"], ["store", "--algorithm", "sha256"]):
                proxy.requests.clear()
                server.cli(*arguments, input=blob)
                assert proxy.count("PUT") == 0
                assert 1 <= sum(sha256(blob) in seen.key for seen in proxy.requests) <= 2
    assert wire.up < 10_000


def test_a_cold_root_fetches_many_blobs_at_once(backed, proxy):
    server, blobs = backed(), [b"%d" % n for n in range(40)]
    with server.connect() as client:
        udigs = client.put_many(blobs)
        server.cli("flush")
        server.cli("dropcache")
        proxy.requests.clear()
        together = threading.Barrier(len(blobs), timeout=20)

        def wait_for_the_others(seen):
            if "sha256" in seen.key:
                together.wait()

        proxy.rule = wait_for_the_others
        assert list(client.get_many(udigs)) == blobs
    assert proxy.count("GET", "sha256") == len(blobs) and not together.broken


@pytest.mark.parametrize("flags", [[], ["--pack"]], ids=["tree", "packs"])
def test_a_disk_that_filled_during_an_outage_recovers(
    backed, proxy, ceph, prefix, mount, tmp_path, flags
):
    mount("-t", "tmpfs", "-o", "size=24M" if flags else "size=6M", "tmpfs", tmp_path / "root")
    proxy.rule = lambda _: DROP
    server, stored = backed(*flags), set()
    for size in (MIB // 2, 4000):
        while server.offer(blob := os.urandom(size)) == b"ok\n":
            stored.add(sha(blob))
    proxy.rule = lambda _: None
    wait_until(lambda: ceph.keys(prefix) >= stored and dirty(server) == 0)
    for _ in range(30):  # more than the disk holds, with no --cache-size
        wait_until(lambda: server.offer(os.urandom(MIB // 4)) == b"ok\n")
    assert all(map(server.has, stored))


def test_an_https_endpoint_behind_a_proxy(backed, ceph, prefix, certificate):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate[1], certificate[3])
    front = FaultyProxy(ceph.port)
    front.socket = tls.wrap_socket(front.socket, server_side=True, do_handshake_on_connect=False)
    with front, Tunnel(front.port) as tunnel:
        env = {
            "AWS_ENDPOINT_URL": f"https://{front.address}",
            "HTTPS_PROXY": f"http://{tunnel.address}",
        }
        distrustful = backed("--write-through", name="other", env=env)
        assert b"CERTIFICATE_VERIFY_FAILED" in distrustful.cli("store", input=b"x", status=3).stderr
        server = backed("--write-through", env=env | {"AWS_CA_BUNDLE": certificate[1]})
        udig = server.put(blob := os.urandom(2 * MIB))
        server.cli("dropcache")
        assert server.get(udig) == blob and set(tunnel.targets) == {front.address}
