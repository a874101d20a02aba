"""A server with --pack, beside nginx, bio4d and the tree."""

import os
from functools import partial

from support.harness import MIB, sha
from support.packs import open_packed

from bench.core import CLIENTS, POOL, SMALL, get_rate
from bench.rig import random_blobs, timed
from blobio.store.packs.compaction import usage
from blobio.tenure import OWNED

PACKED = (*POOL, "--pack")
CROWD = 64


def _indexing_time(server):
    """The work that a put leaves for later counts as the put's."""
    store = open_packed(server.root)
    try:
        return timed(lambda: usage(store.packs()))
    finally:
        store.close()


def _put_rate(rig, address, count, server=None, clients=CLIENTS):
    seconds = rig.replay(address, "put", random_blobs(count, SMALL), clients)
    return count / (seconds + (_indexing_time(server) if server else 0))


def packs(rig):
    """4 KiB gets and puts."""
    server = rig.biod(*PACKED)
    addresses = rig.peers() | {"tree": rig.biod(*POOL).address}
    blobs = random_blobs(5000, SMALL)
    for address in (*addresses.values(), server.address):
        rig.replay(address, "put", blobs, CLIENTS)
    udigs = [sha(blob) for blob in blobs] * 6

    def get_framed():
        with server.connect() as client:
            return len(udigs) / timed(lambda: sum(map(len, client.get_many(udigs))))

    def put_framed():
        new = random_blobs(30_000, SMALL)
        os.sync()
        with server.connect(algorithm="sha") as client:
            return len(new) / (timed(lambda: client.put_many(new)) + _indexing_time(server))

    contenders = {name: partial(get_rate, rig, place, blobs) for name, place in addresses.items()}
    contenders |= {"packs": partial(get_rate, rig, server.address, blobs), "framed": get_framed}
    race = rig.race("4 KiB get", "/s", contenders)
    race.compare("packs", "nginx", 0.9)
    race.compare("packs", "bio4d", 4)
    race.compare("packs", "tree")
    race.compare("framed", "bio4d", 20)

    contenders = {name: partial(_put_rate, rig, place, 5000) for name, place in addresses.items()}
    contenders["packs"] = partial(_put_rate, rig, server.address, 5000, server)
    race = rig.race("4 KiB put", "/s", contenders | {"framed": put_framed})
    race.compare("packs", "nginx", 0.5)
    race.compare("packs", "bio4d", 2)
    race.compare("packs", "tree")
    race.compare("framed", "bio4d", 12)

    # More clients than workers, so that puts queue and can share their syncs.
    crowded = {name: partial(put, clients=CROWD) for name, put in contenders.items()}
    race = rig.race(f"4 KiB put, {CROWD} clients", "/s", crowded)
    for peer in ("nginx", "bio4d", "tree"):
        race.compare("packs", peer)


def cold(rig):
    """4 KiB gets of blobs that are not in the page cache. Inodes and folders still are."""
    servers = {"tree": rig.biod(*POOL), "packs": rig.biod(*PACKED)}
    blobs = random_blobs(30_000, SMALL)
    for server in servers.values():
        with server.connect(algorithm="sha") as client:
            client.put_many(blobs)
    sample = sorted(blobs[::10])  # in no order on the disk

    def rate(server):
        server.stop()
        for path in filter(os.path.isfile, server.root.glob("data/**/*")):
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        server.start()
        return get_rate(rig, server.address, sample)

    race = rig.race("cold 4 KiB get", "/s", {name: partial(rate, s) for name, s in servers.items()})
    race.compare("packs", "tree")


def _fill(root, count):
    """Store 64-byte blobs with no server, and return 5,000 from all over the packs."""
    store = open_packed(root, sync=False)
    for start in range(0, count, 100_000):
        blobs = (b"%064d" % number for number in range(start, min(count, start + 100_000)))
        store.need_packs().add([(sha(blob), blob, OWNED) for blob in blobs])
    store.close()
    return [b"%064d" % (index * count // 5000) for index in range(5000)]


def packs_scale(rig):
    """Packs with ten times --blobs against packs with 100,000. A first round warms both."""
    many, few = f"{10 * rig.options.blobs:,} blobs", "100,000 blobs"
    servers, samples = {}, {}
    for name, count in ((few, 100_000), (many, 10 * rig.options.blobs)):
        root = rig.new_folder("root")
        samples[name] = _fill(root, count)
        servers[name] = rig.biod(*PACKED, root=root)
        rig.replay(servers[name].address, "get", samples[name], CLIENTS, repeats=8)

    def put(name):
        return _put_rate(rig, servers[name].address, 10_000, servers[name])

    def memory(name):
        workers = servers[name].children("worker")
        return max(each.memory_info().rss - each.memory_info().shared for each in workers) / MIB

    def first_get(name):
        server = servers[name]
        server.stop()
        return timed(lambda: (server.start(), server.get(sha(samples[name][9])))) * 1000

    for title, unit, measure, target in (
        ("get", "/s", lambda n: get_rate(rig, servers[n].address, samples[n]), {"at_least": 0.67}),
        ("put", "/s", put, {"at_least": 0.67}),
        ("a worker's private memory", "MiB", memory, {"at_most": 1.1}),
        ("start-up, to the first get", "ms", first_get, {"at_most": 1.1}),
    ):
        race = rig.race(f"packs by size: {title}", unit, {n: partial(measure, n) for n in servers})
        race.compare(many, few, **target)


SUITES = (packs, cold, packs_scale)
