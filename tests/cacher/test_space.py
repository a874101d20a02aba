"""Eviction, --cacher-size, --min-free, and full disks."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.cacher import (
    begin_plain_write,
    dial,
    disk_use,
    fill,
    free_bytes,
    key_bytes,
    plain_query,
)
from support.harness import MIB, read, wait_until

import blobio.cacher


@contextlib.contextmanager
def sampling(measure):
    samples, is_done = [], threading.Event()

    def sample():
        while not is_done.wait(0.001):
            samples.append(measure())

    with ThreadPoolExecutor(1) as pool:
        sampler = pool.submit(sample)
        try:
            yield samples
        finally:
            is_done.set()
        sampler.result()


def fill_cache(cache, size=100_000):
    """Return the keys that it took."""
    keys = []
    with pytest.raises(blobio.NoSpace):
        for number in range(1000):
            cache.put(b"%d" % number, bytes([number % 256]) * size)
            keys.append(b"%d" % number)
    return keys


def test_the_least_recently_used_go_first_even_across_a_restart(start):
    server, cache = start("--cacher-size", "1M")
    keys = [b"%d" % n for n in range(16)]
    for key in keys:
        cache.put(key, bytes(50_000))
    assert cache.get(b"0") and cache.query(b"1") and cache.view(b"2")
    server.kill()
    server.start()
    cache.put(b"large", bytes(300_000))
    missing = [key for key, value in zip(keys, cache.get_many(keys), strict=True) if value is None]
    assert missing and missing == keys[3 : 3 + len(missing)] and cache.get(b"large")


def test_the_size_holds_against_huge_batches_empty_values_and_plain_writes(start):
    server, cache = start("--cacher-size", "1M")

    def write_plain():
        for number in range(20):
            with begin_plain_write(server, b"plain %d" % number) as sock:
                sock.sendall(bytes(400_000))

    with (
        sampling(lambda: disk_use(server.root / "data/cacher")) as used,
        ThreadPoolExecutor() as pool,
    ):
        writers = [
            pool.submit(cache.put_many, [(b"%d" % n, bytes(60_000)) for n in range(200)]),
            pool.submit(cache.put_many, [(b"empty %d" % n, b"") for n in range(20_000)]),
            pool.submit(write_plain),
        ]
        for writer in writers:
            writer.result()
    assert MIB / 2 < max(used) <= 2 * MIB and cache.stats()["disk_bytes"] <= MIB


def test_a_plain_clients_hold_keeps_its_file_and_not_the_cache_from_its_size(start):
    server, cache = start("--cacher-size", "1M")
    cache.put(b"key", b"value")
    assert plain_query(server, b"key") == b"value"
    for is_restarted in (False, True):
        if is_restarted:
            server.kill()
            server.start()
        cache.put_many((b"%d" % n, bytes(100_000)) for n in range(60))
        assert (server.root / "data/cacher/bcdb_data").read_bytes()[:5] == b"value"
        assert disk_use(server.root / "data/cacher") <= 3 * MIB and cache.get(b"59")
    with dial(server, "bcdb_query.sock") as stream:
        stream.sendall(bytes(4) + key_bytes(b"59"))
        assert read(stream) == b""
    assert plain_query(server, b"absent") is None


def test_a_datagram_during_the_hold_is_answered_after_it(start):
    server, cache = start("--cacher-hold", 1)
    cache.put_many([(b"key", b"old"), (b"key", b"new")])
    before = cache.query(b"key").generation
    assert plain_query(server, b"key") == b"new"
    with ThreadPoolExecutor(1) as pool:
        maintenance = pool.submit(cache.compact)
        wait_until(lambda: cache.query(b"key").generation > before)
        assert plain_query(server, b"key") == b"new"
        maintenance.result()
    assert len(list(server.root.glob("data/cacher/[0-9]*"))) == 1


@pytest.mark.parametrize("size", ["14M", "1G"])
def test_a_sized_cache_takes_values_for_ever_and_stays_above_min_free(small_disk, start, size):
    small_disk(20)
    server, cache = start("--cacher-size", size, "--min-free", "4M")
    cache.put(b"hot", b"value")
    with sampling(lambda: free_bytes(server.root)) as free:
        for number in range(150):
            cache.put(b"%d" % number, bytes(300_000))
            assert cache.get(b"hot") == b"value"
    assert min(free) >= 4 * MIB and all(cache.query_many(b"%d" % n for n in range(140, 150)))
    fill(server.root / "filler")
    with contextlib.suppress(blobio.NoSpace):  # what it holds may be too little to get above it
        cache.put(b"next", b"value")
    (server.root / "filler").unlink()
    cache.put(b"next", b"value")


def test_idle_clients_and_small_views_keep_nothing_on_the_disk(small_disk, start):
    small_disk(20)
    server, cache = start()
    cache.put_many([(b"large", bytes(8 * MIB)), (b"small", b"value")])
    small = cache.view(b"small")
    assert cache.get(b"large") == cache.view(b"large")
    cache.compact(expire=0)
    assert free_bytes(server.root) > 19 * MIB and small == b"value"


def test_what_is_deleted_from_a_full_disk_is_freed_but_never_under_a_reader(small_disk, start):
    small_disk(20)
    server, cache = start()
    keys = fill_cache(cache)
    view = cache.view(b"1")
    assert cache.delete_many(keys[:40]) == 40
    with pytest.raises(blobio.NoSpace):
        cache.compact()
    assert view == b"\1" * 100_000
    del view
    with dial(server, "bcdb_lookup.sock") as unchecked:  # it may be about to open the file
        unchecked.sendall(bytes(4))
        assert read(unchecked, 8)
        with pytest.raises(blobio.NoSpace):
            cache.compact()
    assert cache.compact()["disk_bytes"] < 17 * MIB
    cache.put(b"fits", bytes(3 * MIB))
    assert cache.delete_many(keys[40:80]) == 40
    cache.put(b"fits unasked", bytes(3 * MIB))
    assert cache.get_many(keys[80:]) == [bytes([int(key)]) * 100_000 for key in keys[80:]]


def test_replacing_values_never_fills_the_disk(small_disk, start):
    small_disk(8)
    _, cache = start()
    for number in range(100):
        cache.put(b"%d" % (number % 10), bytes([number]) * 500_000)
    assert [value[0] for value in cache.get_many(b"%d" % n for n in range(10))] == [*range(90, 100)]


def test_a_disk_with_no_byte_free_keeps_the_values_and_can_be_emptied(small_disk, start):
    small_disk(8)
    server, cache = start()
    keys = fill_cache(cache)
    fill(server.root / "filler")
    server.helper("cacher").kill()
    assert all(cache.get_many(keys))
    assert cache.compact(expire=0)["keys"] == 0
    cache.put(b"key", bytes(6 * MIB))
