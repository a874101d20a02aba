"""The client under threads, forks and pickling; deletes and conditions."""

import contextlib
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support.harness import MIB

from blobio.cacher.connections import ABSENT, Changed, Reader, Writer


def use(cache, name, times):
    for number in range(times):
        pairs = [(b"%b %d" % (name, n), b"%b %d %d" % (name, n, number)) for n in range(200)]
        cache.put_many(pairs)
        assert cache.get_many(key for key, _ in pairs) == [value for _, value in pairs]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_forks_and_pickles_share_one_client(start):
    _, cache = start()
    is_done = threading.Event()

    def keep_using(name):
        while not is_done.is_set():
            use(cache, name, 1)

    with ThreadPoolExecutor(3) as pool:
        threads = [pool.submit(keep_using, b"thread %d" % n) for n in range(3)]
        try:
            for number in range(6):
                child = multiprocessing.get_context("fork").Process(
                    target=use, args=(cache, b"child %d" % number, 3), daemon=True
                )
                child.start()
                child.join(60)
                assert child.exitcode == 0
            with pickle.loads(pickle.dumps(cache)) as copy:
                use(copy, b"copy", 3)
        finally:
            is_done.set()
        for thread in threads:
            thread.result()
    assert cache.get(b"child 5 7") == b"child 5 7 2"


def test_a_fork_keeps_no_data_file_that_another_thread_was_reading(start):
    server, cache = start()
    cache.put(b"key", bytes(2 * MIB))

    def check():
        assert not [file for file in psutil.Process().open_files() if "bcdb_data" in file.path]

    with Reader(str(server.root), 30) as reader, reader.open(b"key"):
        (child := multiprocessing.get_context("fork").Process(target=check)).start()
        child.join(60)
    assert child.exitcode == 0


def test_a_delete_lasts_through_a_kill_and_maintenance(start):
    server, cache = start()
    cache.put_many((b"%d" % n, b"value") for n in range(5000))
    assert cache.delete(b"0") is True and cache.delete(b"0") is False
    assert cache.delete_many(b"%d" % (n // 2) for n in range(9996)) == 4997
    server.kill()
    server.start()
    for stats in (cache.stats, cache.compact):
        assert (stats()["keys"], stats()["live_bytes"]) == (2, 10)
        assert cache.get_many([b"0", b"4997", b"4998"]) == [None, None, b"value"]
    assert cache.stats()["data_bytes"] == 10


def test_what_is_deleted_after_maintenance_has_copied_it_stays_deleted(start):
    _, cache = start()
    keys, deleted = [b"%d" % n for n in range(20_000)], 0
    cache.put_many((key, b"value") for key in [b"0", *keys])
    with ThreadPoolExecutor(1) as pool:
        maintenance = pool.submit(cache.compact)
        while not maintenance.done():
            assert cache.delete(keys[deleted])
            deleted += 1
        maintenance.result()
    assert cache.get_many(keys) == [None] * deleted + [b"value"] * (len(keys) - deleted)


def test_of_rival_conditional_changes_one_wins(start):
    server, cache = start()
    with Reader(str(server.root), 30) as reader, Writer(str(server.root), 30) as writer:

        def add_one(_):
            for _ in range(1000):
                found = reader.open(b"count")
                value, tag = (int(found.read()), found.tag) if found else (0, ABSENT)
                with contextlib.suppress(Changed):
                    writer.write([(b"count", b"%d" % (value + 1))], tag)
                    return

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(add_one, range(60)))
        assert cache.get(b"count") == b"60"
        tag = reader.open(b"count").tag
        cache.compact()
        with pytest.raises(Changed):
            writer.delete([b"count"], ABSENT)
        assert writer.delete([b"count"], tag) == 1
