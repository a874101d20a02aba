"""The index and the log, without a server."""

import os
import random
import struct
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.cacher import FILES, flip, key_bytes
from support.harness import rounds

from biod.cacher.damage import Damage
from biod.cacher.index import Index, create_index
from biod.cacher.recovery import open_database
from biod.process.scoreboard import Scoreboard
from blobio.cacher.packets import ENTRY, checksum
from blobio.unix.disk import Disk


def add(index, entries):
    index.add(index.prepare(entries), 0)


@settings(max_examples=40)
@given(
    st.lists(st.dictionaries(st.integers(0, 400), st.booleans(), min_size=1), max_size=12),
    st.booleans(),
)
def test_the_index_is_a_dict_even_for_keys_that_look_alike(batches, is_alike):
    def key(number):
        return struct.pack("<IQ", 0, number) if is_alike else key_bytes(b"%d" % number)

    with tempfile.TemporaryDirectory() as folder:
        create_index(f"{folder}/index", Disk(False))
        expected = {}
        for step, batch in enumerate([dict.fromkeys(range(1, 401, 2), True), *batches], 1):
            index = Index(f"{folder}/index", Disk(False))
            entries = {n: ENTRY.pack(key(n), step * batch[n], 0, n, 0, 0) for n in batch}
            add(index, list(entries.values()))
            expected = {n: e for n, e in (expected | entries).items() if batch.get(n, True)}
            found = index.look_up(b"".join(map(key, range(401))))
            assert found == [expected.get(n, bytes(40)) for n in range(401)]
            assert sorted(e for page in index.pages() for e in page) == sorted(expected.values())
            assert (index.header.keys, index.header.live_bytes) == (len(expected), sum(expected))
            os.close(index.fd)


def test_no_flipped_bit_of_the_index_changes_an_answer(tmp_path):
    path, keys = tmp_path / "index", [key_bytes(b"%d" % n) for n in range(40)]
    entries = [ENTRY.pack(key, 1_800_000_000, 1, 2, 3, 4) for key in keys]
    create_index(str(path), Disk(False))
    add(index := Index(str(path), Disk(False)), entries)
    os.close(index.fd)
    noticed = 0
    for offset in range(path.stat().st_size):
        flip(path, offset)
        try:
            os.close((index := Index(str(path), Disk(False))).fd)
            assert index.look_up(b"".join(keys)) == entries
        except Damage:
            noticed += 1
        flip(path, offset)
    assert noticed > 2048


@pytest.mark.soak
def test_a_power_cut_between_any_two_syncs_loses_nothing(tmp_path):
    """Each sector that changed since its file's last sync may or may not have reached the disk."""
    dice, folder = random.Random(9), tmp_path / "current"
    durable, moments = {}, []

    class Photographer(Disk):
        def sync_all(self, fds):
            if folder.exists():
                moments.append((dict(durable), {n: (folder / n).read_bytes() for n in FILES}))
            for path in (Path(f"/proc/self/fd/{fd}") for fd in fds):
                durable[path.readlink().name] = path.read_bytes()

    def tear(before, after):
        kept = dice.choice((0, 0.5, 0.98, 1))
        size, before = len(dice.choice((before, after))), before.ljust(len(after), b"\0")
        sectors = (
            (after if dice.random() < kept else before)[at : at + 512] for at in range(0, size, 512)
        )
        return b"".join(sectors)

    def write(generation, values):
        for key, value in values.items():
            begin = generation.data_end
            generation.append(value or b"")
            place = (1, begin, generation.data_end, checksum(key, value)) if value else (0,) * 4
            generation.staged.append((key, *place))
        generation.commit()

    reported = []
    context = SimpleNamespace(
        root=SimpleNamespace(disk=Photographer()),
        config=SimpleNamespace(cacher_hold=0, cacher_size=0),
        board=Scoreboard(1),
        beat=lambda: None,
        count=reported.append,
    )
    keys, allowed = [key_bytes(b"%d" % n) for n in range(1500)], {}
    cuts = rounds(60, 600)
    for _ in range(cuts):
        generation = open_database(context, str(tmp_path)).current
        data = (folder / "bcdb_data").read_bytes()
        entries = map(ENTRY.unpack, generation.index.look_up(b"".join(keys)))
        for key, (_, entry_time, begin, end, _, _) in zip(keys, entries, strict=True):
            value = data[begin:end] if entry_time else None
            assert value in allowed.get(key, [None])
            allowed[key] = [value]
        assert generation.index.header.keys == sum(each != [None] for each in allowed.values())
        for is_last in [False] * dice.randrange(3) + [True]:
            values = {
                key: dice.randbytes(8) if dice.random() < 0.8 else None
                for key in dice.sample(keys, dice.choice((1, 10, 100)))
            }
            moments.clear()
            write(generation, values)
            if dice.random() < 0.3:
                generation.checkpoint()
            allowed |= {key: [value, *allowed[key] * is_last] for key, value in values.items()}
        generation.close()
        before, after = dice.choice(moments)
        for name in FILES:
            durable[name] = tear(before.get(name, b""), after[name])
            (folder / name).write_bytes(durable[name])
    assert 0 < len(reported) < cuts - 10  # the index was both made anew and replayed into
