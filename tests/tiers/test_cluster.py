"""Two roots on Ceph and four leaves, under seeded saves, restores, prunes, kills and partitions."""

import collections
import contextlib
import random
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.ceph import DROP, DROP_ANSWER, FaultyProxy, error
from support.harness import MIB, rounds, wait_until

import blobio

pytestmark = [pytest.mark.xdist_group("ceph"), pytest.mark.soak]


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


class User:
    """Works through one leaf, and remembers what was acknowledged."""

    def __init__(self, cluster, leaf, seed):
        self.cluster, self.leaf, self.random = cluster, leaf, random.Random(seed)
        self.name = leaf.root.name
        self.folder = leaf.root.with_name(f"{self.name}-files")
        self.done = collections.Counter()

    def work(self, steps):
        actions = (
            [self.save] * 4 + [self.restore, self.forget, self.prune] * 2 + [self.put, self.get]
        )
        for step in range(steps):
            action = self.random.choice(actions)
            try:
                with self.leaf.connect() as client:
                    self.done[action.__name__] += action(client, step) or 0
            except blobio.BlobioError as failure:
                self.done["failed"] += 1
                assert self.is_excusable(action, failure), (action.__name__, failure)
                time.sleep(0.2)  # so as not to spend all the steps in one outage

    def is_excusable(self, action, failure):
        """Any request may fail, but none may say that what was acknowledged is gone."""
        if isinstance(failure, blobio.NotFound):
            return action == self.save or (action == self.get and not self.cluster.writes_through)
        return not isinstance(failure, blobio.Corrupt | blobio.VerificationError)

    def save(self, client, step):
        """All users draw on the same few files, so that a save often meets a prune of its blobs."""
        shutil.rmtree(self.folder, ignore_errors=True)
        for at in range(self.random.randint(1, 6)):
            source = random.Random(self.random.randrange(step // 4, step // 4 + 12))
            path = self.folder / f"{at % 2}" / f"{at}"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(source.randbytes(source.choice([9, 900, 90_000, MIB + 9])))
        saved = client.save(self.folder, self.name)
        self.cluster.versions[self.name, saved.version.number] = contents(self.folder)
        return 1

    def mine(self):
        return [key for key in list(self.cluster.versions) if key[0] == self.name]

    def restore(self, client, _):
        if mine := self.mine():
            self.cluster.check(client, self.random.choice(mine), self.folder)
        return bool(mine)

    def forget(self, client, _):
        if mine := self.mine()[:-1]:  # the last stays, so that no number is used twice
            del self.cluster.versions[key := self.random.choice(mine)]
            assert client.forget(self.name, [key[1]]) == 1
        return bool(mine)

    def prune(self, client, _):
        return client.prune(delete=True, grace=0)[0]

    def put(self, client, _):
        blob = random.Random(self.random.randrange(20)).randbytes(900)
        self.cluster.blobs[client.put(blob)] = blob
        return 1

    def get(self, client, _):
        if blobs := list(self.cluster.blobs.items()):
            udig, blob = self.random.choice(blobs)
            assert client.get(udig) == blob
        return bool(blobs)


class Cluster:
    def __init__(self, writes_through, proxies, roots, links, leaves):
        self.writes_through = writes_through
        self.proxies, self.roots, self.links, self.leaves = proxies, roots, links, leaves
        self.versions, self.blobs = {}, {}
        self.faults = collections.Counter()

    def check(self, client, key, folder):
        shutil.rmtree(folder, ignore_errors=True)
        client.restore(f"{key[0]}@{key[1]}", folder)
        assert contents(folder) == self.versions[key]

    def disturb(self, seed, is_over):
        chance = random.Random(seed)
        faults = [self.kill_root, self.kill_leaf, self.cut_off_leaves, self.cut_off_root]
        while not is_over.is_set():
            chance.shuffle(faults)
            for fault in faults:
                if not is_over.wait(chance.uniform(0, 0.4)):
                    with fault(chance):
                        self.faults[fault.__name__] += 1
                        is_over.wait(chance.uniform(0.1, 1.5))

    @contextlib.contextmanager
    def kill_root(self, chance):
        (root := chance.choice(self.roots)).kill()
        if self.writes_through and chance.random() < 0.5:
            shutil.rmtree(root.root)
        yield
        root.start()

    @contextlib.contextmanager
    def kill_leaf(self, chance):
        (leaf := chance.choice(self.leaves)).kill()
        if chance.random() < 0.5:
            shutil.rmtree(leaf.root)
        yield
        leaf.start()

    @contextlib.contextmanager
    def cut_off_leaves(self, chance):
        (link := chance.choice(self.links)).is_silent = True
        yield
        link.is_silent = False

    @contextlib.contextmanager
    def cut_off_root(self, chance):
        proxy, dice = chance.choice(self.proxies), random.Random(chance.random())
        answers = chance.choice([[DROP], [None, DROP_ANSWER], [None, error(503, "SlowDown")]])
        proxy.rule = lambda _: dice.choice(answers)
        yield
        proxy.rule = lambda _: None


@pytest.mark.timeout(rounds(300, 1500))
@pytest.mark.parametrize("seed", range(rounds(2, 4)))
def test_nothing_acknowledged_is_lost(backed, node, link, ceph, tmp_path, monkeypatch, seed):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    writes_through = seed % 2 == 0
    flags = ["--net-timeout", 2, "--cache-size", "3M"]
    with FaultyProxy(ceph.port) as first, FaultyProxy(ceph.port) as second:
        mode = ["--write-through"] * writes_through
        roots = [backed(*flags, *mode, name=f"root{p.port}", port=p.port) for p in (first, second)]
        links = [link(root) for root in roots]
        leaves = [node(f"leaf{n}", links[:: 1 if n % 2 else -1], *flags) for n in range(4)]
        cluster = Cluster(writes_through, [first, second], roots, links, leaves)
        users = [User(cluster, leaf, 10 * seed + n) for n, leaf in enumerate(leaves)]
        is_over = threading.Event()
        with ThreadPoolExecutor(5) as pool:
            disturbing = pool.submit(cluster.disturb, seed, is_over)
            try:
                list(pool.map(lambda user: user.work(rounds(20, 150)), users))
            finally:
                is_over.set()
            disturbing.result()
        for root in roots:
            wait_until(lambda: root.cli("flush", status=None).returncode == 0)  # noqa: B023
        for server in (*leaves, *roots):
            server.kill()

    done = sum((user.done for user in users), collections.Counter())
    print(f"done: {dict(done)}; faults: {dict(cluster.faults)}")
    assert cluster.versions and cluster.faults
    fresh = backed(name="fresh", port=ceph.port)
    # It fails if any name dangles, acknowledged or not. A dead prune's lease must run out first.
    wait_until(lambda: b"under way" not in fresh.cli("prune", "--delete", status=None).stderr)
    fresh.cli("prune", "--delete")
    with fresh.connect() as client:
        assert list(client.get_many(cluster.blobs)) == list(cluster.blobs.values())
        for key in cluster.versions:
            cluster.check(client, key, tmp_path / "restored")
