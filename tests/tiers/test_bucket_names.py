"""Names, pruning and gc in a bucket that several roots share."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ceph import DROP, DROP_ANSWER, Reply, aws_environment, error
from support.harness import MIB, cli, sha256, wait_until
from support.tiers import dirty, save, stash, transport_to, tree_of

import blobio
from blobio.names import Version
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE
from blobio.tiers.names.history import Line, format_history, parse_history

pytestmark = pytest.mark.xdist_group("ceph")
PIN = "0" * 32


@pytest.fixture
def pair(backed, ceph):
    """Transports to two roots. Only the first goes through the proxy."""
    roots = backed("--net-timeout", 5), backed(name="second", port=ceph.port)
    with transport_to(roots[0]) as first, transport_to(roots[1]) as second:
        yield first, second


def collectable(ceph, prefix):
    return ceph.keys(f"{prefix}/collectable")


def test_a_new_root_has_the_names_and_the_audit_chain(backed, node, ceph, prefix):
    root = backed()
    old, new = tree_of([b"a", b"b"], [os.urandom(2 * MIB)]), tree_of([b"a", b"c"])
    odd = "a/../b//ü +%20&<x>?"
    with transport_to(node("leaf", root)) as leaf:
        versions = [save(leaf, "site", old), save(leaf, "site", new), save(leaf, odd, [b"odd"])]
    for _ in range(2):
        root.ask(f"roll {(head := root.wrap()[0])}")
        root.cli("flush")
    root.kill()
    shutil.rmtree(root.root)
    root.start()
    with root.connect() as client:
        assert list(client.history("site")) == versions[:2]
        (audit,) = client.names("audit/")
        assert list(client.names()) == [versions[2], audit, versions[1]]
        assert list(client.get_many(map(sha256, old + new))) == old + new
        assert audit.udig == head and len(list(client.history(audit.name))) == 1
        with pytest.raises(blobio.Refused, match="an S3 key has at most"):
            client.name("x" * 1000, head)
        assert client.lookup("x" * 1000) is None
    assert b"whole: 2 logs" in root.cli("brr", "check", "--chain", head).stdout
    assert not ceph.keys(f"{prefix}/pins") | ceph.keys(f"{prefix}/trials")


def test_of_writers_that_race_one_wins_and_none_is_lost(pair):
    udigs = [sha256(b"%d" % n) for n in range(8)]
    stash(pair[0], [b"%d" % n for n in range(8)], PIN)
    pair[0].flush()

    def swap(at, expected):
        try:
            return pair[at % 2].catalog().set("name", udigs[at], expected)
        except blobio.Conflict:
            return None

    with ThreadPoolExecutor(8) as pool:
        (winner,) = filter(None, pool.map(swap, range(8), [""] * 8))
        others = [at for at in range(8) if udigs[at] != winner.udig]
        (second,) = filter(None, pool.map(swap, others, [winner.udig] * 7))
        rest = sorted(pool.map(swap, range(8), [None] * 8))
    assert list(pair[1].catalog().versions("name")) == [winner, second, *rest]


def test_a_write_whose_answer_is_lost_counts_once(pair, proxy):
    catalog = pair[0].catalog()
    save(pair[0], "name", [b"one"])
    losses = [DROP_ANSWER, error(409, "ConditionalRequestConflict")]
    proxy.rule = lambda seen: (
        losses.pop() if losses and seen.method == "PUT" and "/names/" in seen.key else None
    )
    assert save(pair[0], "name", [b"two"], sha256(b"one")).number == 2
    losses.append(DROP_ANSWER)
    assert catalog.forget("name", expected=sha256(b"two")) == 2 and not losses
    assert list(catalog.listing()) == []


@pytest.mark.parametrize("was_written", [False, True])
def test_a_save_outlives_its_root(backed, node, proxy, ceph, was_written):
    first, second = backed("--write-through"), backed(name="second", port=ceph.port)

    def die(seen):
        is_write, is_unpinning = (
            seen.method == "PUT" and "/names/" in seen.key,
            "delete" in seen.query,
        )
        if is_unpinning if was_written else is_write:
            first.kill()
            return DROP
        return None

    proxy.rule = die
    with transport_to(node("leaf", [first, second])) as leaf:
        version = save(leaf, "name", tree_of([b"a"]), expected="")
        assert list(leaf.catalog().versions("name")) == [version]
    assert first.process.poll() is not None


@pytest.mark.parametrize("ignored", ["If-None-Match", "If-Match", "conditions"])
def test_a_service_without_conditional_writes_is_refused(backed, proxy, ceph, prefix, ignored):
    def ignore(seen):
        if ignored == "conditions" and "If-None-Match" in seen.headers:
            return error(501, "NotImplemented")
        if ignored in seen.headers:
            tag = ceph.s3.put_object(Bucket="blobs", Key=seen.key, Body=seen.body)["ETag"]
            return Reply(200, headers={"ETag": tag})
        return None

    proxy.rule = ignore
    server = backed()
    udig = server.put(b"x")
    server.wrap()
    server.cli("flush")
    with server.connect() as client:
        for change in (lambda: client.name("name", udig), lambda: client.prune(delete=True)):
            with pytest.raises(blobio.Unsupported, match=f"conditional writes .{ignored} "):
                change()
    assert all(key.startswith("sha:") for key in ceph.keys(prefix))


def test_a_prune_frees_only_what_nothing_needs(backed, ceph, prefix):
    root = backed()
    kept, gone = tree_of([b"shared", b"kept"]), tree_of([b"shared", b"gone", b"put", b"raised"])
    with transport_to(root) as transport, root.connect() as client:
        save(transport, "kept", kept)
        save(transport, "gone", gone)
        assert transport.keep_many([sha256(b"raised")]) == [True]
        client.put(b"put")
        stash(transport, [b"pinned"], PIN)
        with pytest.raises(blobio.NotFound, match=sha256(b"absent")):
            save(transport, "dangling", tree_of([b"absent"])[1:])
        assert client.forget("gone") == 1
        doomed = [b"gone", *gone[-2:], *tree_of([b"absent"])[1:]]
        assert client.prune() == client.prune(delete=True) == (5, sum(map(len, doomed)))
        takes = {record.udig for record in root.records() if record.verb == "take"}
        assert takes == set(map(sha256, doomed)) and client.sizes(takes) == [None] * 5
        assert collectable(ceph, prefix) == set(map(sha256, [*kept, b"pinned"]))
        assert transport.tenures([sha256(b) for b in (b"put", b"raised", b"kept")]) == [
            OWNED,
            OWNED,
            COLLECTABLE,
        ]
        assert ceph.keys(f"{prefix}/names") == {"kept"}

        transport.release(PIN)
        ceph.s3.delete_object(Bucket="blobs", Key=f"{prefix}/collectable/{sha256(b'kept')}")
        with pytest.raises(blobio.Corrupt, match=f"nothing was removed.*{sha256(b'kept')}"):
            client.prune(delete=True)
        assert stash(transport, kept, "1" * 32) == 1
        assert client.prune(delete=True) == (1, len(b"pinned"))


class Pause:
    """A rule that holds up the first request of a kind."""

    def __init__(self, is_it):
        self._is_it = is_it
        self.reached, self.resume = threading.Event(), threading.Event()

    def __call__(self, seen):
        if not self.reached.is_set() and self._is_it(seen):
            self.reached.set()
            self.resume.wait(60)


def garbage(transport):
    """Return the blobs of a name that has been forgotten."""
    save(transport, "name", blobs := tree_of([b"a", b"b"]))
    transport.catalog().forget("name")
    return blobs


def test_a_name_set_after_a_prune_has_read_the_names_keeps_its_blobs(pair, proxy, ceph, prefix):
    blobs = garbage(pair[1])
    proxy.rule = pause = Pause(lambda seen: seen.key.endswith("/prune") and b"sha" in seen.body)
    with ThreadPoolExecutor() as pool:
        pruning = pool.submit(pair[0].prune, True, 0)
        assert pause.reached.wait(30)
        with pytest.raises(blobio.Refused, match="another prune or gc is under way"):
            pair[1].prune(True, 0)
        version = pair[1].catalog().set("name", sha256(blobs[-1]))
        pause.resume.set()
        assert pruning.result() == (0, 0)
    assert pair[0].catalog().latest(["name"]) == [version]
    assert collectable(ceph, prefix) == set(map(sha256, blobs))
    pair[1].catalog().forget("name")
    assert pair[1].prune(True, 0)[0] == len(blobs) and ceph.keys(prefix) == {"prune"}


def test_a_name_that_was_set_unawares_keeps_its_blobs(pair, proxy, ceph, prefix):
    blobs = garbage(pair[0])
    proxy.rule = lambda seen: (
        DROP_ANSWER if seen.method == "PUT" and "/names/" in seen.key else None
    )
    with pytest.raises(blobio.Refused, match="refuses PUT"):
        pair[0].catalog().set("name", sha256(blobs[-1]))
    assert pair[1].catalog().latest(["name"]) != [None]
    assert ceph.keys(f"{prefix}/pins"), "a prune under way may not have seen the name"


def test_a_save_waits_out_a_deletion_and_then_sends_again(backed, proxy, ceph, prefix):
    pruner, saver = backed("--net-timeout", "1h"), backed(name="second")
    with transport_to(pruner) as first, transport_to(saver) as second, ThreadPoolExecutor() as pool:
        blobs = garbage(second)
        proxy.rule = pause = Pause(lambda seen: "delete" in seen.query)
        pruning = pool.submit(first.prune, True, 0)
        assert pause.reached.wait(30)
        assert save(second, "unrelated", [b"other"]).number == 1
        proxy.requests.clear()
        saving = pool.submit(save, second, "name", blobs)
        wait_until(lambda: proxy.count("GET", "/prune") >= 3 or saving.done())
        pause.resume.set()
        assert pruning.result()[0] == len(blobs) and saving.result().number == 1
    assert collectable(ceph, prefix) == set(map(sha256, [*blobs, b"other"]))
    assert ceph.keys(f"{prefix}/names") == {"name", "unrelated"}


def test_the_lease_of_a_dead_prune_runs_out(backed, proxy, ceph, prefix):
    doomed, other = backed("--net-timeout", 1), backed(name="second", port=ceph.port)
    with transport_to(doomed) as first, transport_to(other) as second:
        blobs = garbage(second)
        proxy.rule = lambda seen: DROP if "delete" in seen.query else None
        with pytest.raises(blobio.BlobioError):
            first.prune(True, 0)
        doomed.kill()
        assert ceph.s3.get_object(Bucket="blobs", Key=f"{prefix}/prune")["ContentLength"]
        assert stash(second, blobs, PIN) == 0
        second.release(PIN)
        assert second.prune(True, 0)[0] == len(blobs)


def test_a_second_version_asks_only_about_what_is_new(pair, proxy):
    same = [b"%d" % n for n in range(30)]
    save(pair[0], "name", tree_of(same, [b"old"]))
    stash(pair[0], new := tree_of(same, [b"new"]), PIN)
    proxy.requests.clear()
    pair[0].catalog().set("name", sha256(new[-1]))
    assert proxy.count("HEAD") == 3


def test_names_from_before_the_upstream_move_up(backed, node, tmp_path):
    blobs = tree_of([b"a", os.urandom(2 * MIB)])
    versions = []
    for name in ("root", "leaf"):
        with transport_to(plain := node(name)) as transport:
            versions += [save(transport, name, [name.encode()]), save(transport, name, blobs)]
        plain.stop()
    leaf = node("leaf", root := backed())
    for server in (leaf, root):
        server.cli("flush")
        assert dirty(server) == 0
    with backed(name="new").connect() as client:
        assert [*client.history("root"), *client.history("leaf")] == versions
        assert client.prune(delete=True) == (0, 0)
        assert list(client.get_many(map(sha256, blobs))) == blobs


def test_a_private_blob_stays_private(pair):
    save(pair[0], "spaces/team/secret", [b"secret"], tenure=PRIVATE)
    udig = sha256(b"secret")
    assert pair[0].tenures([udig]) == [PRIVATE] and pair[0].keep_many([udig]) == [False]
    assert pair[0].hold(PIN, [udig]) == [False]
    with pytest.raises(blobio.NotFound):
        pair[0].catalog().set("public", udig)
    assert pair[1].sizes([udig]) == [None]  # that root has no spaces
    assert pair[1].prune(True, 0) == (0, 0)


def test_gc_frees_a_buckets_owned_blobs(backed, node, proxy, ceph, prefix, tmp_path):
    root, other = backed(), backed(name="other")
    leaf = node("leaf", root)
    listed, named, doomed = (leaf.put(blob) for blob in (b"listed", b"named", b"doomed"))
    with leaf.connect() as client:
        client.name("name", named)
    heads = [server.wrap()[0] for server in (leaf, leaf, root, other)]
    for server in (leaf, root, other):
        server.cli("flush")
    root.stop()
    (tmp_path / "keep").write_text(listed)
    (tmp_path / "foreign").write_text(sha256(b"absent"))
    before = ceph.keys(prefix)

    def gc(listing, *flags, status=0):
        words = [
            "--root",
            root.root,
            "--backing",
            f"s3://blobs/{prefix}",
            "--keep",
            tmp_path / listing,
        ]
        return cli("gc", *words, *flags, env=aws_environment(proxy.port), status=status)

    assert gc("keep").stdout.decode() == f"{doomed}  6\n"
    assert b"another root uses" in gc("keep", "--delete", status=1).stderr
    assert b"--force" in gc("foreign", "--delete", "--shared", status=2).stderr
    assert ceph.keys(prefix) == before
    assert gc("keep", "--delete", "--shared").stdout.decode() == f"{doomed}  6\n"
    assert before - ceph.keys(prefix) == {doomed}
    assert [record.udig for record in root.records() if record.verb == "take"] == [doomed]
    for head in heads:
        other.cli("brr", "check", "--chain", head)


NUMBERS = st.integers(0, 2**63)


@given(st.lists(st.tuples(NUMBERS, st.binary().map(sha256), NUMBERS, NUMBERS, st.booleans())))
def test_a_history_reads_back(rows):
    lines = [Line(Version("name", *row[:4]), row[4]) for row in rows]
    assert parse_history("name", format_history(lines)) == lines


@given(st.binary(min_size=1, max_size=40), st.integers(0, 80))
def test_a_damaged_history_is_refused_or_still_a_history(noise, at):
    data = format_history([Line(Version("name", 1, sha256(b""), 2, 3), True)])
    try:
        lines = parse_history("name", data[:at] + noise + data[at:])
    except blobio.Corrupt:
        return
    assert [line.version.udig for line in lines] == [sha256(b"")]
