"""Damage is a miss, is counted, and is mended."""

import os
import random

import pytest
from releases.installs import last_release
from support.cacher import current, flip, harm, key_bytes, plain_query
from support.harness import BLOBIO, MIB, cli, run_measured, wait_until

import blobio.cacher
from blobio.cacher.connections import Reader

PAIRS = {b"%d" % n: b"value %d" % n for n in range(400)}


def fill_with_history(cache):
    cache.put_many([(b"deleted", b"gone"), *((key, b"stale") for key in PAIRS)])
    cache.put_many(PAIRS.items())
    assert cache.delete(b"deleted")


def test_a_flipped_bit_is_a_miss_by_every_way_of_reading(start):
    server, cache = start()
    large = os.urandom(2 * MIB)
    ways = {
        b"get": cache.get,
        b"view": cache.view,
        b"command": lambda key: cli("cacher", "get", key, "--root", server.root, status=1).stdout,
        b"maintenance": lambda key: cache.compact() and cache.query(key),
    }
    cache.put(b"sound", large)
    for value in (b"small", large):
        for key, way in ways.items():
            cache.put(key, value)
            flip(current(server, "bcdb_data"), cache.query(key).end - 1)
            assert not way(key) and plain_query(server, key) is None
    assert cache.stats()["damage"] == server.status()["events"]["key_damage"] == 8
    assert cache.get(b"sound") == large


def test_a_large_value_streams_in_bounded_memory_and_is_checked_as_it_does(start):
    server, cache = start()
    cache.put(b"key", bytes(64 * MIB))
    peak, _ = run_measured(BLOBIO, "cacher", "get", "key", "--root", server.root, "-o", "/dev/null")
    assert peak < 48 * MIB
    with Reader(str(server.root), 30) as reader, reader.open(b"key") as found:
        flip(current(server, "bcdb_data"), 5)
        with pytest.raises(blobio.Corrupt):
            found.verify()


@pytest.mark.parametrize("is_running", [True, False], ids=["running", "stopped"])
@pytest.mark.parametrize("how", ["noise", "cut", "remove"])
@pytest.mark.parametrize("name", ["bcdb_index", "bcdb_log"])
def test_the_log_and_the_index_mend_each_other(start, name, how, is_running):
    server, cache = start()
    fill_with_history(cache)
    if not is_running:
        server.stop()
    harm(current(server, name), how, random.Random(1))
    if not is_running:
        server.start()
    for _ in range(2):
        assert cache.get_many([*PAIRS, b"deleted"]) == [*PAIRS.values(), None]
        stats = cache.compact()
    assert (stats["keys"], stats["damage"]) == (len(PAIRS), 1)


def test_a_lost_index_and_a_damaged_log_bring_back_no_replaced_value(start):
    server, cache = start()
    fill_with_history(cache)
    cache.put(b"later", b"kept")
    server.stop()
    flip(log := current(server, "bcdb_log"), log.read_bytes().rindex(key_bytes(b"7")))
    current(server, "bcdb_index").unlink()
    server.start()
    assert cache.get_many([b"7", b"deleted", b"8", b"later"]) == [None, None, PAIRS[b"8"], b"kept"]


def test_after_a_cut_no_place_names_another_keys_bytes(start):
    server, cache = start()
    cache.put_many([(b"first", b"A" * 100), (b"second", b"B" * 100)])
    os.truncate(current(server, "bcdb_data"), 150)
    cache.put(b"third", b"C" * 100)
    found = [plain_query(server, key) for key in (b"first", b"second", b"third")]
    assert found == [b"A" * 100, None, b"C" * 100] and cache.stats()["damage"] == 1


def test_links_and_folders_that_are_removed_come_back(start):
    server, cache = start()
    folder = server.root / "data/cacher"
    cache.put(b"key", b"value")
    for link in (folder / "current", folder / "bcdb_data"):
        link.unlink()
        assert cache.stats()["keys"] == 1 and plain_query(server, b"key") == b"value"
    folder.rename(server.root / "gone")
    assert cache.get(b"key") is None
    cache.put(b"key", b"again")
    assert plain_query(server, b"key") == b"again"


def test_clients_fail_at_once_while_the_folder_cannot_be_opened(serve, root):
    serve().stop()
    (root / "data/cacher").write_text("in the way")
    server = serve("--cacher")
    server.await_log("cannot open")
    assert b"timed out" not in cli("cacher", "stats", "--root", root, status=3).stderr
    (root / "data/cacher").unlink()
    wait_until(lambda: not cli("cacher", "stats", "--root", root, status=None).returncode)


def test_a_damaged_cache_of_the_last_release_opens_with_what_is_sound(start, tmp_path):
    with last_release().serve(tmp_path / "old", "--cacher") as old:
        with blobio.cacher.connect(old.root) as cache:
            cache.put_many((key, b"stale") for key in PAIRS)
            cache.put_many(PAIRS.items())
            begin = cache.query(b"7").begin
            with pytest.raises(blobio.Unsupported):
                cache.delete(b"1")
        old.stop()
    index = current(old, "bcdb_index")
    flip(index, index.read_bytes().rindex(key_bytes(b"7") + begin.to_bytes(8, "little")) + 12)
    os.truncate(data := current(old, "bcdb_data"), data.stat().st_size - 1)
    server, cache = start(root=old.root)
    cache.put(b"new", bytes(100))
    assert cache.get_many(PAIRS) == list((PAIRS | {b"7": None, b"399": None}).values())
    flip(current(server, "bcdb_data"), cache.query(b"8").begin)
    assert cache.get(b"8") is None
