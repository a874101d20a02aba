"""The slots in a root, as `status`, `fsck` and `sync` see them."""

import json
import os
import re
import sys

from support.harness import MIB, cli, run
from support.slot_grid import DATA_AT, bucket, create_on, flip, read_from


def test_status_and_fsck_cover_slots_with_or_without_the_extra(server):
    cap = create_on(server, os.urandom(MIB), n=4)
    assert re.search(
        rb"slots +4\.\d+ MiB in 4 shares of 1 slot", cli("status", "--root", server.root).stdout
    )
    assert b"4 shares of slots (4.0 MiB): 0 damaged" in cli("fsck", "--root", server.root).stdout
    for number, offset in enumerate([3, DATA_AT + 9000, DATA_AT + 500]):
        flip(bucket(server, cap) / str(number), offset)
    script = "import sys; sys.modules['zfec'] = sys.modules['cryptography'] = None\n"
    script += "from blobio.cli.main import main; exit(main())"
    bare = run(sys.executable, "-c", script, "fsck", "--root", server.root, status=1)
    assert bare.stdout.count(b"damaged share") == 2 and b"signatures were not" in bare.stderr
    found = json.loads(cli("fsck", "--root", server.root, "--json", status=1).stdout)["slots"]
    assert sorted(found["damaged"]) == [f"{cap.storage_index}/{number}" for number in range(3)]
    cli("slot", "repair", cap, "--grid", server.address)
    cli("fsck", "--root", server.root)


def test_sync_keeps_a_copy_that_can_take_the_servers_place(server, serve, tmp_path):
    cap, roots = create_on(server, b"one", n=2), (f"fs:{server.root}", f"fs:{tmp_path / 'copy'}")
    assert b"1 slot not copied" in cli("sync", server.address, roots[1]).stderr
    assert b"copied 2 shares" in cli("sync", *roots).stdout
    assert b"copied 0 shares of slots (0 B); 2 already" in cli("sync", *roots).stdout
    cli("slot", "append", cap, "--grid", server.address, input=b" two")
    assert b"shares of its own" in cli("sync", *reversed(roots), status=1).stderr
    assert b"copied 2 shares" in cli("sync", *roots).stdout
    heir = serve(root=tmp_path / "copy")
    cli("slot", "append", cap, "--grid", heir.address, input=b" three")
    cli("sync", *roots, status=1)
    assert read_from(heir, cap) == b"one two three"
