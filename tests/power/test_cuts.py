"""Nothing that was acknowledged is lost to a power cut, and nothing partial shows after it."""

import contextlib
import math
import os
import random
import shutil
from collections import Counter

import pytest
from support.harness import cli, rounds, sha

from power.drive import FILE_SYSTEMS, Drive
from power.loads import LOADS

KINDS = list(FILE_SYSTEMS)
CUTS = int(os.environ.get("BLOBIO_CUTS") or rounds(1, 120))  # shared out, and rounded up
PAIRS = [(name, kind) for name in LOADS for kind in KINDS]
CONTROLS = [
    (name, kind)
    for name, kind in PAIRS
    if LOADS[name].is_on_server and (name == "blobs" or CUTS > 1)
]
CUTS_ON_A_DRIVE = 8  # after which it is made anew, before it can fill

pytestmark = [
    pytest.mark.filterwarnings("ignore::blobio.slots.SlotWarning"),
    # One at a time: mkfs.btrfs looks at every loop device's image, and fails on one that is cut.
    pytest.mark.xdist_group("power"),
]


@contextlib.contextmanager
def under_load(name, kind, folder, seed, *flags):
    with Drive(kind, folder) as drive:
        load = LOADS[name](drive, folder, random.Random(f"{name} {kind} {seed}"), flags)
        try:
            load.start()
            yield load
        finally:
            load.stop()
    shutil.rmtree(folder)


@pytest.mark.soak
@pytest.mark.parametrize(("name", "kind"), PAIRS)
def test_a_cut_loses_nothing_acknowledged(name, kind, tmp_path):
    cuts, tally = math.ceil(CUTS / len(PAIRS)), Counter()
    for first in range(0, cuts, CUTS_ON_A_DRIVE):
        with under_load(name, kind, tmp_path / str(first), first) as load:
            for _ in range(min(CUTS_ON_A_DRIVE, cuts - first)):
                assert load.run_one_cut() == []
            tally += load.tally
    assert len(tally) > 1, "nothing was acknowledged"
    print(f"\n{name} on {kind}:", ", ".join(f"{n} {what}" for what, n in sorted(tally.items())))


@pytest.mark.parametrize(("name", "kind"), CONTROLS)
def test_the_same_cut_loses_data_under_no_sync(name, kind, tmp_path):
    """The control: without it, a cut that did nothing would pass. The server still starts."""
    with under_load(name, kind, tmp_path / "run", 0, "--no-sync") as load:
        cuts = (load.run_one_cut() for _ in range(CUTS_ON_A_DRIVE))
        lost = next(filter(None, ([x for x in cut if x.startswith("lost")] for cut in cuts)), [])
    assert lost
    print(f"\n{name} on {kind} with --no-sync: {len(lost)} lost")


@pytest.mark.parametrize("kind", KINDS)
def test_a_restore_syncs_what_it_finds_in_place(kind, root, tmp_path):
    """With nothing else at work on the drive, no other sync can save the files."""
    with Drive(kind, tmp_path) as drive:
        into = drive.path / "above/into"
        (into / "a/b").mkdir(parents=True)
        (into / "a/b/file").write_bytes(b"copied")
        cli("put", "-", "--service", f"fs:{root}", input=b"other")
        listing = f"{sha(b'copied')}  a/b/file\n".encode()
        cli("get", "--into", into, "--service", f"fs:{root}", input=listing)
        drive.cut()
        drive.restore_power()
        assert (into / "a/b/file").read_bytes() == b"copied"
