"""Seeded random requests and faults, against a dict."""

import contextlib
import random

import pytest
from support.cacher import FILES, HARMS, begin_plain_write, current, fill, free_bytes, harm
from support.harness import MIB, rounds, wait_until

import blobio
from blobio.cacher.connections import ABSENT, Changed, Reader, Writer
from blobio.cacher.packets import COMPACT, NO_EXPIRY

KEYS = [b"key %d" % n for n in range(300)]
FLOOR = MIB


class Model:
    """Each key has a set of allowed values, which a read narrows to the one that it saw."""

    def __init__(self, server, cache, dice, size):
        self.server, self.cache, self.dice, self.size = server, cache, dice, size
        self.allowed = {key: {None} for key in KEYS}
        self.filler = server.root / "filler"
        self.hits = 0

    def value(self):
        size = self.dice.choices((0, 10, 3000, 70_000, 400_000), (1, 30, 30, 2, 0.3))[0]
        return self.dice.randbytes(size)

    def may_lose(self):
        for values in self.allowed.values():
            values.add(None)

    @contextlib.contextmanager
    def changing(self, values):
        for key, value in values.items():
            self.allowed[key].add(value)
        try:
            yield
        except blobio.NoSpace:
            assert self.filler.exists()
        else:
            self.allowed.update({key: {value} for key, value in values.items()})

    def put(self):
        values = {
            key: self.value() for key in self.dice.sample(KEYS, self.dice.choice((1, 5, 150)))
        }
        with self.changing(values):
            self.cache.put_many(values.items())

    def put_plain(self):
        key, value = self.dice.choice(KEYS), self.value()
        with begin_plain_write(self.server, key) as sock:
            sock.sendall(value)
        self.allowed[key] = {value, *self.allowed[key]} if self.filler.exists() else {value}
        self.read([key])

    def put_if(self):
        key, value, root = self.dice.choice(KEYS), self.dice.randbytes(20), str(self.server.root)
        with Reader(root, 30) as reader, Writer(root, 30) as writer:
            found = reader.open(key)
            with pytest.raises(Changed):
                writer.write([(key, b"never")], "11" * 16)
            # An eviction in between changes the key too.
            with contextlib.suppress(*[Changed] * bool(self.size)), self.changing({key: value}):
                writer.write([(key, value)], found.tag if found else ABSENT)

    def delete(self):
        keys = self.dice.sample(KEYS, self.dice.choice((1, 30)))
        with self.changing(dict.fromkeys(keys)):
            self.cache.delete_many(keys)

    def read(self, keys=KEYS):
        fetch = self.dice.choice((self.cache.get_many, self.cache.view_many))
        for key, found in zip(keys, fetch(keys), strict=True):
            value = None if found is None else bytes(found)
            assert value in self.allowed[key] or (value is None and self.size), key
            self.allowed[key] = {value}
            self.hits += value is not None

    def compact(self):
        with self.changing({}):
            self.cache.compact()

    def kill(self):
        """In the middle of a maintenance, as often as not."""
        with (
            contextlib.suppress(blobio.Unavailable, blobio.NoSpace),
            Writer(str(self.server.root), 0.002) as hasty,
        ):
            hasty.command(COMPACT, NO_EXPIRY)
        if self.dice.random() < 0.5:
            self.server.helper("cacher").kill()
        else:
            self.server.kill()
            self.server.start()
        self.cache.stats()

    def toggle_full(self):
        if self.filler.exists():
            self.filler.unlink()
        else:
            fill(self.filler)

    def damage(self):
        """One fault at a time: only one to the data, or one on a full disk, may cost a value."""
        name, how = self.dice.choice([*FILES, "link"]), self.dice.choice(HARMS)
        if is_stopped := self.dice.random() < 0.5:
            self.dice.choice((self.server.kill, self.server.stop))()
        with contextlib.suppress(OSError):  # maintenance has moved on, or the disk is full
            if name == "link":
                (
                    self.server.root / "data/cacher" / self.dice.choice(("current", FILES[0]))
                ).unlink()
            else:
                harm(current(self.server, name), how, self.dice)
        if name == "bcdb_data" or self.filler.exists():
            self.may_lose()
        if is_stopped:
            self.filler.unlink(missing_ok=True)  # the master wants room for its pid file
            self.server.start()
        wait_until(self.answers)
        self.filler.unlink(missing_ok=True)
        self.read()
        # A maintenance that has something to drop reads the whole log, and replaces every file.
        wait_until(self.answers)
        self.cache.put_many([(b"spare", b"1"), (b"spare", b"2")])
        self.cache.compact()
        self.read()
        assert self.cache.stats()["keys"] <= 1 + sum(v != {None} for v in self.allowed.values())

    def answers(self):
        """It cannot while another program has all of the disk."""
        try:
            return self.cache.stats()
        except blobio.Unavailable:
            assert self.filler.exists()
            self.filler.unlink()


@pytest.mark.soak
@pytest.mark.timeout(rounds(180, 3600))
@pytest.mark.parametrize("size", [0, MIB])
@pytest.mark.parametrize("seed", range(rounds(1, 8)))
def test_the_cacher_is_a_dict_that_may_forget_only_with_cause(small_disk, start, seed, size):
    small_disk(48)
    flags = "--min-free", FLOOR, "--cacher-hold", 0, *("--cacher-size", size) * bool(size)
    model = Model(*start(*flags), dice := random.Random(seed + size), size)
    steps = {
        model.put: 10,
        model.put_plain: 3,
        model.put_if: 2,
        model.delete: 3,
        model.read: 6,
        model.compact: 1,
        model.kill: 0.7,
        model.toggle_full: 1,
        model.damage: 2,
    }
    for step in dice.choices(list(steps), list(steps.values()), k=rounds(150, 400)):
        step()
        assert model.filler.exists() or free_bytes(model.server.root) >= FLOOR
        assert not size or model.cache.stats()["disk_bytes"] <= size
    model.read()
    assert model.hits > 1000
