"""The cacher beside diskcache, with LMDB as the limit. All three sync each batch of writes."""

import itertools
import os
import random
import shutil
from functools import partial

import diskcache
import lmdb

import blobio.cacher
from bench.rig import timed

VALUE, BATCH, MEASURED = 4096, 1000, 20_000


def _key(number):
    return b"https://example.org/page/%d" % number


class Ours:
    def __init__(self, rig):
        self.cache = rig.enter_context(blobio.cacher.connect(rig.biod("--cacher").root))
        self.write, self.read = self.cache.put_many, self.cache.get_many


class Diskcache:
    def __init__(self, rig):
        cache = diskcache.Cache(
            rig.new_folder("diskcache"), eviction_policy="none", sqlite_synchronous=2
        )
        self.cache = rig.enter_context(cache)

    def write(self, pairs):
        with self.cache.transact():
            for key, value in pairs:
                self.cache.set(key, value)

    def read(self, keys):
        with self.cache.transact():
            return [self.cache.get(key) for key in keys]


class Lmdb:
    def __init__(self, rig):
        self.env = rig.enter_context(lmdb.open(str(rig.new_folder("lmdb")), map_size=1 << 36))

    def write(self, pairs):
        with self.env.begin(write=True) as transaction:
            transaction.cursor().putmulti(pairs)

    def read(self, keys):
        with self.env.begin() as transaction:
            return [transaction.get(key) for key in keys]


def cacher(rig):
    # Three stores, one of which needs two pages for each value, must fit in the page cache.
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    room = min(memory, shutil.disk_usage(rig.folder).free) * 0.8
    count = min(rig.options.keys, int(room / (4.6 * VALUE))) // BATCH * BATCH
    value, dice = os.urandom(VALUE), random.Random(1)
    stores = {"cacher": Ours(rig), "diskcache": Diskcache(rig), "LMDB": Lmdb(rig)}
    tenth = Ours(rig)

    def write(store, numbers):
        for start in range(0, len(numbers), BATCH):
            store.write([(_key(number), value) for number in numbers[start : start + BATCH]])

    # Unlike the short rounds of writes below, these include the cacher's checkpoints.
    parts = {
        name: (range(count * n // 5, count * (n + 1) // 5) for n in range(5)) for name in stores
    }

    def fill_rate(name):
        numbers = next(parts[name])
        return len(numbers) / timed(lambda: write(stores[name], numbers))

    contenders = {name: partial(fill_rate, name) for name in stores}
    race = rig.race(f"filling with {count:,} values of 4 KiB, durably", "/s", contenders, rounds=5)
    race.compare("cacher", "diskcache")
    write(tenth, range(count // 10))

    def read_rate(read, among, expected):
        batches = [
            [_key(dice.randrange(among)) for _ in range(BATCH)] for _ in range(MEASURED // BATCH)
        ]

        def work():
            for keys in batches:
                assert expected(read(keys)[-1])

        return MEASURED / timed(work)

    contenders = {
        name: partial(read_rate, each.read, count, value.__eq__) for name, each in stores.items()
    }
    race = rig.race(f"batched reads of 4 KiB, among {count:,} keys", "/s", contenders)
    race.compare("cacher", "diskcache", 3)
    race.compare("cacher", "LMDB")

    many, few = f"{count:,} keys", f"{count // 10:,} keys"
    lookups = {
        many: partial(read_rate, stores["cacher"].cache.query_many, count, bool),
        few: partial(read_rate, tenth.cache.query_many, count // 10, bool),
    }
    rig.race("lookups", "/s", lookups, rounds=15).compare(few, many, at_most=1.3)

    fresh = itertools.count(count)

    def write_rate(store):
        numbers = list(itertools.islice(fresh, MEASURED))
        dice.shuffle(numbers)
        os.sync()
        return MEASURED / timed(lambda: write(store, numbers))

    contenders = {name: partial(write_rate, store) for name, store in stores.items()}
    race = rig.race("batched durable writes of 4 KiB", "/s", contenders)
    race.compare("cacher", "diskcache", 2)
    race.compare("cacher", "LMDB")


SUITES = (cacher,)
