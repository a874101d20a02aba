"""Bringing one root's copy of another's shares up to date."""

from __future__ import annotations

import os

from blobio.errors import Refused
from blobio.root import Root
from blobio.slots.layout import STAMP
from blobio.slots.storage.container import DATA_AT
from blobio.slots.storage.share_folder import ShareFolder, node_id
from blobio.slots.storage.transaction import Transaction
from blobio.slots.trailer import CHECKSUM_SIZE

Summary = tuple[bytes, bytes, bytes]


def _summary(folder: ShareFolder, number: int) -> Summary:
    """Any write changes the version, the last bytes, or the header with its first leases."""
    stamp, last = folder.read([(number, *STAMP), (number, -CHECKSUM_SIZE, CHECKSUM_SIZE)])
    head = os.pread(folder.files[number], DATA_AT, 0)
    return stamp, last, head + folder.containers[number].tail()


def _is_behind(theirs: Summary | None, ours: Summary) -> bool:
    return theirs is None or (theirs != ours and theirs[0] <= ours[0])


def _copies(folder: ShareFolder) -> dict[int, Summary]:
    sound = {n: each for n, each in folder.containers.items() if each.is_sound}
    if sound and node_id(folder.root) in {each.node_id for each in sound.values()}:
        raise Refused("the target serves shares of its own of this slot; use `slot repair`")
    return {number: _summary(folder, number) for number in sound}


def copy_slot(source: Root, target: Root, index: str) -> tuple[int, int, int]:
    """Return how many shares were copied, their bytes, and how many were there already.

    A newer share is never replaced. One folder is locked at a time, so two runs cannot deadlock.
    """
    with ShareFolder(target, index, writing=False, with_leases=True) as folder:
        held = _copies(folder)
    with Transaction(target) as transaction:
        with ShareFolder(source, index, writing=False, with_leases=True) as folder:
            if damaged := [n for n, each in folder.containers.items() if not each.is_sound]:
                raise Refused(f"share {damaged[0]} has a damaged container; use `slot repair`")
            wanted = [n for n in folder.files if _is_behind(held.get(n), _summary(folder, n))]
            sizes = {number: folder.containers[number].file_size for number in wanted}
            for number, size in sizes.items():
                transaction.import_file(number, folder.files[number], size)
            present = len(folder.files) - len(wanted)
        if wanted:
            with ShareFolder(target, index, writing=True) as folder:
                if _copies(folder) != held:
                    raise Refused("it changed at the target meanwhile; sync again")
                transaction.commit(folder)
    return len(wanted), sum(sizes.values()), present
