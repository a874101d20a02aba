"""Checking the shares in a root against themselves, with no cap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec

from blobio.errors import BlobioError, describe
from blobio.root import Root
from blobio.slots import hashes, trailer
from blobio.slots.blocks import verify_blocks
from blobio.slots.errors import BadShare
from blobio.slots.layout import MDMF_DATA_AT, parse_front
from blobio.slots.storage.container import DATA_AT
from blobio.slots.storage.share_folder import ShareFolder
from blobio.unix.disk import read_span


def can_check_signatures() -> bool:
    return find_spec("cryptography") is not None


def verify_slot(root: Root, index: str) -> tuple[int, int, dict[str, str]]:
    """Return the number of shares, their bytes, and what is wrong with each that is damaged."""
    faults = {}
    try:
        with ShareFolder(root, index, writing=False) as folder:
            for number in folder.containers:
                try:
                    _verify_share(folder, number)
                except (BadShare, OSError) as error:
                    faults[f"{index}/{number}"] = describe(error)
            sizes = [container.file_size for container in folder.containers.values()]
    except (BlobioError, OSError) as error:
        return 0, 0, {index: f"unreadable: {describe(error)}"}
    return len(sizes), sum(sizes), faults


def _fetch(fd: int, spans: Sequence[tuple[int, int]]) -> list[bytes]:
    return [b"".join(read_span(fd, DATA_AT + at, DATA_AT + at + size)) for at, size in spans]


def _verify_share(folder: ShareFolder, number: int) -> None:
    container = folder.containers[number]
    if not container.is_sound:
        raise BadShare("its container is damaged")
    fetch: Callable[..., list[bytes]] = partial(_fetch, folder.files[number])
    front = parse_front(fetch([(0, min(container.size, MDMF_DATA_AT))])[0], container.size)
    if number >= front.version.shape.n:
        raise BadShare(f"its version has only {front.version.shape.n} shares")
    verify_blocks(front, number, fetch)
    rest = container.size - front.offsets.end
    found = None
    if rest <= trailer.LONGEST:
        found = trailer.parse_trailer(fetch([(front.offsets.end, rest)])[0])
    if can_check_signatures():
        from blobio.slots import keys

        keys.authenticate(front, hashes.fingerprint(front.public_key))
        if found and found.proposal:
            keys.authenticate_proposal(front, found.proposal)
