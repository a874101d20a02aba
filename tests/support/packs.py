"""A root's packs, looked at from outside."""

import os

from blobio.root import Root
from support.harness import damage


def open_packed(root, sync=True):
    store = Root(str(root), sync).local
    store.packs_owned = True
    return store


def pack_files(root):
    return sorted(root.glob("data/**/*.pack"))


def packed_bytes(root):
    return sum(path.stat().st_size for path in pack_files(root))


def flip(path, offset):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1]), offset)


def damage_stored(root, udig, data, offset=0):
    """Flip a bit of an incompressible blob, wherever it lies. Below 0 is a pack entry's header."""
    if path := next(root.glob(f"data/**/{udig.partition(':')[2]}"), None):
        damage(path, offset)
        return
    path = next(path for path in reversed(pack_files(root)) if data in path.read_bytes())
    flip(path, path.read_bytes().rindex(data) + offset)
