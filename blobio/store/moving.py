"""Moving owned blobs between the tree and the packs, while others use the store."""

from __future__ import annotations

import fcntl
from collections.abc import Iterator, Sequence

from blobio.blob import SMALL, all_pages
from blobio.errors import Corrupt
from blobio.store.places import Places
from blobio.tenure import OWNED
from blobio.unix.parallel import batched

_BATCH, _BATCH_BYTES = 256, 4 << 20


def move(store: Places, into_packs: bool) -> Iterator[tuple[int, int]]:
    """Yield the number and the size of the blobs in each batch that has been moved."""
    if into_packs:
        listing = (entry for entry in store.tree.listing() if entry[1] <= SMALL)
    elif packs := store.packs():
        listing = (entry for entry in all_pages(lambda after: packs.list(after, 10_000)))
    else:
        return
    for batch in batched(listing, _BATCH, lambda entry: entry[1], _BATCH_BYTES):
        # With takes held off, no copy can be made of a blob that is being forgotten.
        with store.lock_removals(fcntl.LOCK_EX):
            moved = (_pack if into_packs else _unpack)(store, [udig for udig, _ in batch])
        yield len(moved), sum(map(len, moved.values()))


def _pack(store: Places, udigs: Sequence[str]) -> dict[str, bytes]:
    blobs = {}
    for udig in udigs:
        try:
            if (blob := store.tree.find(udig)) is not None:
                with blob:
                    if not store.tree.layout.is_cached(blob.path):  # an upstream has those
                        blobs[udig] = blob.read()
        except Corrupt:  # quarantined
            pass
    if blobs:
        store.need_packs().add([(udig, data, OWNED) for udig, data in blobs.items()])
        store.tree.forget(list(blobs))
    return blobs


def _unpack(store: Places, udigs: Sequence[str]) -> dict[str, bytes]:
    packs, blobs = store.need_packs(), {}
    for udig, tenure in zip(udigs, packs.tenures(udigs), strict=True):
        try:
            if tenure == OWNED and (blob := packs.find(udig)) is not None:
                blobs[udig] = blob.read()
        except Corrupt:
            pass
    intakes = [store.tree.receive(udig) for udig in blobs]
    try:
        for intake in intakes:
            intake.write(blobs[intake.udig])
        store.tree.commit(intakes)
    finally:
        for intake in intakes:
            intake.close()
    if failure := next((intake.failure for intake in intakes if intake.failure), None):
        raise failure
    packs.forget(list(blobs))
    return blobs
