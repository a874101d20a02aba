"""A user's program: `api_user.py PART ARGUMENT...`. It prints what the test is to look for."""

import io
import sys
from pathlib import Path

import blobio

BIG = bytes(range(256)) * 5000  # over 1 MiB, where blobs are streamed and slots have segments


def raises(kind, function, *arguments):
    try:
        function(*arguments)
    except kind:
        return True
    return False


def use_blobs(service, dialect, folder):
    path = Path(folder, "file")
    with blobio.connect(service) as blobs:
        udig = blobs.put(BIG)
        assert blobs.get(udig) == BIG and blobs.eat(udig)
        blobs.get_into(udig, path)
        assert path.read_bytes() == BIG and blobs.put(path) == udig
        for algorithm in ("sha256", "blake3", "sha", "bc160", "btc20"):
            udigs = blobs.put_many([b"one", io.BytesIO(b"two"), b""], algorithm=algorithm)
            assert list(blobs.get_many(udigs)) == [b"one", b"two", b""]
        absent = "sha:" + "0" * 40
        assert raises(blobio.NotFound, blobs.get, absent) and not blobs.eat(absent)
        assert blobs.get_range(udig, 300, 5) == BIG[300:305]
        if dialect in ("framed", "http"):
            assert blobs.sizes([udig, absent]) == [len(BIG), None]
            assert (udig, len(BIG)) in list(blobs.listing())
        path.write_bytes(b"gift")
        gift = blobs.give(path)
        assert not path.exists()
        assert blobs.get(gift) == b"gift"
        if dialect != "http":  # which has no take, wrap or roll
            blobs.take(gift, path)
            assert path.read_bytes() == b"gift" and not blobs.eat(gift)
            logs = blobs.get(wrap_set := blobs.wrap()).split()
            blobs.roll(wrap_set)
            assert logs and not set(logs) & set(blobs.get(blobs.wrap()).split())
    print(udig)


def use_slots(members):
    from blobio import slots

    with slots.connect(members) as grid:
        for kind, data in (("sdmf", b"small"), ("mdmf", BIG)):
            slot = grid.create(b"first", format=kind, k=2, n=3)
            rival = grid.open(str(slot.cap))
            assert rival.read() == b"first"
            slot.overwrite(data)
            assert raises(slots.UncoordinatedWrite, rival.update, b"stale")
            slot.edit(1, b"X")
            slot.append(b"end")
            slot.modify(lambda old: old + b"!")
            reader = grid.open(slot.cap.read_only())
            assert reader.read() == data[:1] + b"X" + data[2:] + b"end!"
            assert reader.read(1, 1) == b"X"
            assert slot.check().is_healthy and not slot.repair().was_repaired
            assert slot.renew() == 3
    print(slot.cap)


def use_cacher(root):
    from blobio import cacher

    with cacher.connect(root) as cache:
        cache.put("big", io.BytesIO(BIG))
        cache.put_many([("key", b"old"), ("empty", b""), ("key", b"new")])
        assert cache.get_many(["key", "empty", "absent"], max_age=3600) == [b"new", b"", None]
        before = cache.query("big")
        assert before.end - before.begin == len(BIG)
        assert cache.compact().keys() == cache.stats().keys()
        assert cache.query("big").generation > before.generation and cache.view("big") == BIG
    print("key")


if __name__ == "__main__":
    {"blobs": use_blobs, "slots": use_slots, "cacher": use_cacher}[sys.argv[1]](*sys.argv[2:])
