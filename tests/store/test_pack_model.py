"""Random operations and faults on a root's store, against a model that is two dicts."""

import contextlib
import os
import random
import signal

import pytest
from support.harness import MIB, rounds, sha256
from support.packs import damage_stored, open_packed, pack_files, packed_bytes

import blobio
from blobio.nodes import format_node
from blobio.store.moving import move
from blobio.store.packs import log
from blobio.store.packs.compaction import compact, compact_now
from blobio.tenure import COLLECTABLE, OWNED, PRIVATE


class Model:
    def __init__(self, root, seed):
        self.root, self.dice = root, random.Random(seed)
        self.store = open_packed(root, sync=False)
        self.store.need_packs()
        sizes = [20, 300, 5000, 30_000] * 15 + [MIB + 1]
        self.blobs = [self.dice.randbytes(size) for size in sizes]
        self.blobs += [b"%d" % number * 999 for number in range(10)]
        self.links = {}
        for _ in range(12):
            chosen = [sha256(blob) for blob in self.dice.sample(self.blobs, 3)]
            self.blobs.append(format_node([(u, u in self.links) for u in chosen], b""))
            self.links[sha256(self.blobs[-1])] = chosen
        self.data = {sha256(blob): blob for blob in self.blobs}
        self.tenures, self.names = {}, {}

    def some(self, most=6):
        return self.dice.sample(list(self.data), self.dice.randint(1, most))

    def closure(self, udigs):
        return {u for top in udigs for u in {top} | self.closure(self.links.get(top, ()))}

    def reached(self):
        return self.closure(udig for versions in self.names.values() for udig in versions)

    def commit(self, wanted):
        with contextlib.ExitStack() as stack:
            intakes = [stack.enter_context(self.store.receive(udig)) for udig, _ in wanted]
            for intake, (udig, tenure) in zip(intakes, wanted, strict=True):
                intake.write(self.data[udig])
                intake.tenure = tenure
            self.store.commit(intakes)
        assert [intake.failure for intake in intakes if intake.failure] == []
        for udig, tenure in wanted:
            self.tenures[udig] = max(tenure, self.tenures.get(udig, tenure))

    def put(self):
        self.store.packs_owned = self.dice.random() < 0.7
        udigs = self.some() * self.dice.randint(1, 2)
        self.commit([(udig, self.dice.choice([PRIVATE, COLLECTABLE, OWNED])) for udig in udigs])

    def keep(self):
        udigs = self.some()
        kept = [udig for udig in udigs if self.tenures.get(udig)]
        assert [u for u, bad in zip(udigs, self.store.keep(udigs), strict=True) if not bad] == kept
        self.tenures.update(dict.fromkeys(kept, OWNED))

    def take(self):
        for udig in self.some():
            is_raced = self.dice.random() < 0.2
            may_go = udig in self.tenures and udig not in self.reached() and not is_raced
            with contextlib.nullcontext() if may_go else pytest.raises(blobio.Refused):
                with self.store.claim(udig) as claim:
                    if is_raced:
                        self.commit([(udig, OWNED)])
                    claim.forget()
                del self.tenures[udig]

    def name(self):
        name, udig = self.dice.choice("abc"), self.dice.choice([*self.links, *self.some()])
        if self.dice.random() < 0.7:
            self.commit([(each, COLLECTABLE) for each in sorted(self.closure([udig]))])
        is_whole = all(self.tenures.get(each) for each in self.closure([udig]))
        with contextlib.nullcontext() if is_whole else pytest.raises(blobio.NotFound):
            self.store.catalog().set(name, udig)
            self.names.setdefault(name, []).append(udig)

    def forget(self):
        name = self.dice.choice("abc")
        assert self.store.catalog().forget(name) == len(self.names.pop(name, ()))

    def prune(self):
        self.store.pin("0" * 32).release()
        reached, recorded = self.reached(), []
        garbage = [u for u, tenure in self.tenures.items() if tenure < OWNED and u not in reached]
        self.store.prune(True, 0, recorded.extend)
        assert sorted(udig for udig, _ in recorded) == sorted(garbage)
        for udig in garbage:
            del self.tenures[udig]

    def move(self):
        for _ in move(self.store, self.dice.random() < 0.5):
            pass

    def compact_partly(self):
        steps = compact(self.store.packs(), self.dice.choice([0, 0.3]))
        for _ in zip(range(self.dice.randint(1, 5)), steps, strict=False):
            pass
        steps.close()

    def damage(self):
        """Compaction comes first, so that the copy which is found is the one in use."""
        small = [u for u in self.tenures if len(self.data[u]) in (20, 300, 5000, 30_000)]
        if small:
            compact_now(self.store.packs(), 0)
            udig = self.dice.choice(small)
            damage_stored(self.root, udig, self.data[udig])
            if self.dice.random() < 0.5:
                # A move that was killed may have left a second copy.
                with contextlib.suppress(blobio.Corrupt), self.store.open(udig) as blob:
                    assert blob.read() == self.data[udig]
            self.commit([(udig, self.tenures[udig])])

    def read_while_moving(self):
        """The places of a run are looked up at its start, and are out of date by its end."""
        udigs = self.some(30)
        for udig, blob in zip(udigs, self.store.open_many(udigs), strict=True):
            if udig in self.tenures:
                with blob:
                    assert blob.read() == self.data[udig]
            else:
                assert isinstance(blob, blobio.NotFound)
            if self.dice.random() < 0.1:
                self.dice.choice([self.compact_partly, self.move, self.reopen])()

    def end_pack_early(self):
        with self.store.packs().log.mutex:
            self.store.packs().log.try_begin_pack_early()

    def reopen(self):
        self.store.close()

    def lose_index(self):
        self.store.close()
        for path in self.root.glob(f"data/packs/{self.dice.choice(['index*', '[isu]*'])}"):
            path.unlink()

    def be_killed(self):
        """Another process dies in the middle of work that changes nothing for the model."""
        steps, step = self.dice.randint(1, 25), self.dice.choice([self.move, self.compact_partly])
        if not (pid := os.fork()):
            try:
                die_at_call(steps)
                step()
            finally:
                os._exit(0)
        os.waitpid(pid, 0)

    def check(self):
        udigs, store = list(self.data), self.store
        assert store.tenures(udigs) == [self.tenures.get(udig) for udig in udigs]
        listing = sorted((udig, len(self.data[udig])) for udig in self.tenures)
        assert list(store.listing()) == listing
        at = self.dice.randrange(len(listing) + 1)
        assert list(store.list(listing[at - 1][0] if at else "", 3)) == listing[at : at + 3]
        for udig in self.dice.sample(list(self.tenures), min(5, len(self.tenures))):
            with store.open(udig) as blob:
                assert blob.read() == self.data[udig]


def die_at_call(count):
    """Be killed at one of the next calls that change the disk. A write gets half way."""
    left = [count]

    def watched(name, call):
        def perhaps(*arguments):
            left[0] -= 1
            if not left[0]:
                if name == "pwrite" and len(arguments[1]) > 30:
                    call(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
                os.kill(os.getpid(), signal.SIGKILL)
            return call(*arguments)

        return perhaps

    for name in ("pwrite", "ftruncate", "fsync", "fdatasync", "unlink", "rename"):
        setattr(os, name, watched(name, getattr(os, name)))


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(rounds(4, 200)))
def test_the_store_agrees_with_its_model(root, seed, monkeypatch):
    monkeypatch.setattr(log, "PACK_SIZE", 100_000)
    monkeypatch.setattr("blobio.store.packs.compaction._STEP", 20_000)
    m = Model(root, seed)
    steps = [m.put, m.put, m.take, m.take, m.keep, m.name, m.forget, m.prune, m.move] * 2
    steps += [m.compact_partly, m.damage, m.reopen, m.lose_index, m.be_killed, m.be_killed]
    steps += [m.read_while_moving, m.end_pack_early]
    for _ in range(150):
        m.dice.choice(steps)()
        m.check()
    for name in list(m.names):
        m.store.catalog().forget(name)
    m.store.forget(list(m.tenures))
    compact_now(m.store.packs(), 0)
    assert packed_bytes(root) < 100_000 and len(pack_files(root)) == 1
