"""Slots beside Tahoe-LAFS: 3-of-10 on ten local servers each."""

import compileall
import os
import sys

from support.harness import CHECKOUT, MIB, peak_memory, run
from support.slot_grid import Farm
from support.slot_tahoe import Tahoe

from bench.rig import timed

LARGE, EDITS, READS = 64 * MIB, 5, 50
OURS, PEER = "blobio", "Tahoe-LAFS"

ROUND_TRIP = """
import os, pathlib, re, sys
from blobio import slots

with slots.connect(sys.argv[1]) as grid:
    slot = grid.create(pathlib.Path(sys.argv[2]), format="mdmf")
    slot.edit(12345678, os.urandom(4096))
    slot.read_into(os.devnull)
print(re.search(r"VmHWM:\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def _race(rig, title, ours, theirs, target, repeats=1):
    def milliseconds(work):
        os.sync()  # Tahoe syncs nothing, and we should not pay for what it left unwritten
        return 1000 * sum(timed(work) for _ in range(repeats)) / repeats

    contenders = {OURS: lambda: milliseconds(ours), PEER: lambda: milliseconds(theirs)}
    rig.race(title, "ms", contenders).compare(PEER, OURS, target)


def _expect(actual, expected):
    assert actual == expected, "wrong bytes"


def slots(rig):
    """Each call of ours opens the slot afresh from its cap, as each of Tahoe's requests does."""
    for package in ("biod", "blobio"):  # as pip does for Tahoe, and for an installed blobio
        compileall.compile_dir(CHECKOUT / package, quiet=1)
    farm = rig.enter_context(Farm(rig.new_folder("farm")))
    grid = farm.connect()
    tahoe = rig.enter_context(Tahoe(rig.new_folder("tahoe"), servers=10))
    large, small, patch = os.urandom(LARGE), os.urandom(1024), os.urandom(4096)

    ours, theirs = grid.create(small, format="sdmf").cap, tahoe.create(small, "sdmf")
    _race(
        rig,
        "1 KiB SDMF read",
        lambda: _expect(grid.open(ours).read(), small),
        lambda: _expect(tahoe.read(theirs), small),
        2,
        READS,
    )

    ours, theirs = grid.create(small, format="mdmf").cap, tahoe.create(small, "mdmf")
    _race(
        rig,
        "64 MiB MDMF write (ours is synced to disk)",
        lambda: grid.open(ours).overwrite(large),
        lambda: tahoe.write(theirs, large),
        4,
    )
    _race(
        rig,
        "64 MiB MDMF read",
        lambda: _expect(grid.open(ours).read(), large),
        lambda: _expect(tahoe.read(theirs), large),
        8,
    )
    _race(
        rig,
        "4 KiB edit of 64 MiB (ours is synced to disk)",
        lambda: grid.open(ours).edit(LARGE // 3, patch),
        lambda: tahoe.write(theirs, patch, LARGE // 3),
        2,
        EDITS,
    )
    _expect(grid.open(ours).read(), tahoe.read(theirs))

    source = rig.folder / "large"
    source.write_bytes(large)
    done = run(sys.executable, "-c", ROUND_TRIP, ",".join(farm.addresses()), source)
    peak = int(done.stdout) / 1024
    print("\nthe client's peak memory, to write, edit and read 64 MiB")
    print(f"  {PEER:<30}{peak_memory(tahoe.client.pid) / MIB:>12,.0f} MiB")
    verdict = "met" if peak < 128 else "MISSED"
    print(f"  {OURS:<30}{peak:>12,.0f} MiB  target under 128: {verdict}")


SUITES = (slots,)
