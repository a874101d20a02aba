"""Where a share's blocks and hashes lie, and whether they are the signed ones. Needs no extra."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from blobio.slots import hashes, merkle
from blobio.slots.errors import BadShare
from blobio.slots.layout import Front, Shape

Block = tuple[bytes, memoryview]  # with its salt, in MDMF
Fetch = Callable[[Sequence[tuple[int, int]]], list[bytes]]  # spans of one share

_WINDOW = 2 << 20
_FILLERS_AT_ONCE = 4096


def windows(shape: Shape, first: int, end: int) -> Iterator[range]:
    step = max(1, _WINDOW // max(shape.segment_size, 4096))
    return (range(start, min(start + step, end)) for start in range(first, end, step))


def data_span(front: Front, window: range) -> tuple[int, int]:
    shape = front.version.shape
    start = shape.block_offset(window.start)
    return front.offsets.data + start, shape.block_offset(window.stop) - start


def node_span(front: Front, place: merkle.Place, size: int = hashes.HASH_SIZE) -> tuple[int, int]:
    return front.offsets.tree + front.version.shape.node_offset(place), size


def split_blocks(shape: Shape, data: bytes) -> list[Block]:
    view, salted = memoryview(data), shape.salt_size
    stride = salted + shape.segment_size // shape.k
    starts = range(0, len(data), stride)
    return [(data[at : at + salted], view[at + salted : at + stride]) for at in starts]


def require_root(front: Front, number: int, block_root: bytes) -> None:
    if not front.leads_to_root(number, block_root):
        raise BadShare("its blocks and hashes do not lead to the signed root")


def verify_blocks(front: Front, number: int, fetch: Fetch) -> None:
    """Read a whole share, and raise BadShare unless all of it leads to its front's root."""
    shape = front.version.shape
    climber = merkle.Climber(shape.width)

    def compare_nodes() -> None:
        runs = climber.drain()
        stored = fetch([node_span(front, place, len(run)) for place, run in runs])
        if stored != [run for _, run in runs]:
            raise BadShare("its blocks do not match its block hash tree")

    if not front.is_regular:
        raise BadShare("its offsets are wrong")
    for window in windows(shape, 0, shape.segments):
        for block in split_blocks(shape, fetch([data_span(front, window)])[0]):
            climber.add(hashes.block_hash(*block))
        compare_nodes()
    for position in range(shape.segments, shape.width):
        climber.add(hashes.filler_leaf(position))
        if position % _FILLERS_AT_ONCE == 0:
            compare_nodes()
    compare_nodes()
    require_root(front, number, climber.root())
