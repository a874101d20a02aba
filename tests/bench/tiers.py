"""A cache beside a plain server."""

import os
from functools import partial

from support.harness import MIB

from bench.core import CLIENTS, POOL, SMALL, get_rate
from bench.rig import random_blobs


def tiers(rig):
    plain = rig.biod(*POOL)
    cache = rig.biod(*POOL, "--parent", plain.address, "--cache-size", "1G")
    blobs = random_blobs(3000, SMALL)
    rig.replay(cache.address, "put", blobs, CLIENTS)
    rig.replay(cache.address, "get", blobs, CLIENTS)
    plain.reload()  # so that the cache's idle connections hold none of its pool
    servers = {"plain server": plain, "cache hit": cache}
    contenders = {
        name: partial(get_rate, rig, each.address, blobs * 3) for name, each in servers.items()
    }
    rig.race("4 KiB get", "/s", contenders, rounds=9).compare("cache hit", "plain server", 0.9)

    leaf = rig.biod(*POOL, "--parent", cache.address)
    cold = os.urandom(64 * MIB)
    udig = plain.put(cold)
    seconds = rig.replay(leaf.address, "get", [cold], 64, repeats=64)
    sent = sum(record.verb == "get" and record.udig == udig for record in plain.records())
    print(f"\n64 clients ask a leaf for one cold 64 MiB blob: {seconds:.1f} s")
    print(f"  -> the root sent it {sent} time(s)  target 1: {'met' if sent == 1 else 'MISSED'}")


SUITES = (tiers,)
