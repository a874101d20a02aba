"""The model of tests/power/loads/snapshots.py, with kills of the server in place of power cuts."""

import random
from types import SimpleNamespace

import pytest
from power.loads.snapshots import Snapshots
from support.harness import rounds


@pytest.mark.soak
def test_saves_puts_forgets_prunes_and_kills(tmp_path):
    drive = SimpleNamespace(path=tmp_path, cut=lambda: None, restore_power=lambda: None)
    load = Snapshots(drive, tmp_path, random.Random(0))
    load.start()
    try:
        for _ in range(rounds(4, 60)):
            assert load.run_one_cut() == []
    finally:
        load.stop()
    print(load.tally)
    assert load.tally["saves"] >= 8 and load.tally["puts"]
    assert b"internal error" not in (tmp_path / "biod.log").read_bytes()
