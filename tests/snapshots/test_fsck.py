"""fsck says whose a damaged or missing blob is."""

import json
import random

from support.harness import blob_file, cli, sha256
from support.packs import damage_stored
from support.snapshot_folders import contents, make, settle

NOISE = random.Random(0).randbytes(1_500_000)


def test_a_damaged_chunk_is_traced_to_its_files_and_a_save_heals_it(client, root, folder, out):
    client.save(make(folder, {"other": b"x"}), "n")
    make(folder, {"d": {"big\n": NOISE}, "copy": NOISE})
    settle()
    for name in ("n", "n", "m"):
        client.save(folder, name)
    snapshot = client.snapshot("n")
    _, span = next(snapshot.spans(snapshot.lookup("copy")))
    damage_stored(root, span.udig, NOISE[: span.size])
    owners = [
        f"{span.udig} belongs to {v}: {p}" for v in ("m@1", "n@2-3") for p in ("copy", r"d/big\x0a")
    ]
    for first in ("damaged", "missing"):
        lines = cli("fsck", "--root", root, status=1).stdout.decode().splitlines()
        assert lines[0].startswith(f"{first} {span.udig}") and lines[1:-1] == owners
    assert client.save(folder, "n").bytes_sent == span.size
    cli("fsck", "--root", root)
    client.restore("n@2", out)
    assert contents(out) == contents(folder)


def test_blobs_that_left_no_trace(client, root, folder, tmp_path):
    udig = client.save(make(folder, {"d": {"f": b"1"}, "g": b"2"}), "n").version.udig
    node = client.snapshot("n").lookup("d").udig
    client.name("plain", large := client.put(NOISE))
    cli("sync", f"fs:{root}", f"fs:{tmp_path}/mirror")
    blob_file(root, large).unlink()
    client._transport.root.local.forget_below([node, sha256(b"2")], 2)
    found = json.loads(cli("fsck", "--root", root, "--json", status=1).stdout)
    assert [(each["udig"], each["name"], each["path"]) for each in found["names"]] == [
        (node, "n", "d/"),
        (sha256(b"2"), "n", "g"),
        (large, "plain", ""),
    ]
    done = cli("fsck", "--root", root, "--repair-from", f"fs:{tmp_path}/mirror")
    assert done.stdout.endswith(b"0 damaged, 3 missing, 3 repaired\n")
    assert client._transport.tenures([udig, node, large]) == [1, 1, 2]
