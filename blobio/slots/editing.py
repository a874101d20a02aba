"""Turning a change to part of a file into a new version."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

from blobio.errors import BlobioError
from blobio.slots import merkle, patience, placement
from blobio.slots.blocks import node_span, require_root
from blobio.slots.calls import Calls
from blobio.slots.caps import READ, SDMF, key_of
from blobio.slots.draft import Nodes
from blobio.slots.layout import Shape, Version
from blobio.slots.reader import Reader
from blobio.slots.segment_buffer import Chunk, SegmentBuffer
from blobio.slots.share import Holdings, Share, holdings, numbers_in
from blobio.slots.turn import Turn

_CHEAP_TO_REWRITE = 1 << 20
_MOSTLY_PRESENT = 0.7


def encrypt_edit(
    reader: Reader, offset: int, data: Iterable[Chunk], segments: SegmentBuffer
) -> int:
    """Encrypt the segments that the edit touches. Return the index of the first."""
    shape, read_key = reader.version.shape, key_of(reader.survey.cap, READ)
    first = 0 if shape.format == SDMF else offset // shape.segment_size

    def plaintext() -> Iterator[Chunk]:
        yield from reader.plaintext(read_key, first * shape.segment_size, offset)
        end = offset
        for chunk in data:
            end += len(chunk)
            yield chunk
        boundary = shape.size if shape.format == SDMF else end + -end % shape.segment_size
        yield from reader.plaintext(read_key, end, boundary)

    segments.encrypt(plaintext(), shape, read_key)
    return first


def spool_whole(reader: Reader, first: int, edited: SegmentBuffer, whole: SegmentBuffer) -> None:
    """Put the untouched segments around the edited ones. They keep their salts."""
    rest = reader.segments(first + edited.count, reader.version.shape.segments)
    whole.extend(chain(reader.segments(0, first), edited, rest))


def plan_patch(reader: Reader, run: range) -> tuple[Holdings, dict[int, Nodes]]:
    """Return the shares to edit in place, and their trees around the run of segments.

    Return none if the file should be written whole instead.
    """
    survey, shape = reader.survey, reader.version.shape
    homes = survey.homes()
    shares = [s for s in reader.candidates() if s.home in homes and s.signed.is_regular]
    if shape.format == SDMF or not _are_enough(shape, holdings(shares)):
        return {}, {}
    calls: Calls[Share, Nodes] = Calls()
    for share in shares:
        calls.start(share, partial(_fetch_paths, share, run), share.is_at_hand)
    known: dict[Share, Nodes] = {}
    for share, outcome in calls.outcomes(patience.IN_DOUBT):
        if isinstance(outcome, BlobioError):
            survey.discard(share, outcome)
        else:
            known[share] = outcome
    return holdings(known), {share.number: nodes for share, nodes in known.items()}


def can_patch(turn: Turn, old: Version, plan: Holdings) -> bool:
    can_win = turn.electorate.is_chosen(old, plan) or turn.waives_quorum
    return can_win and _are_enough(old.shape, plan) and placement.spread(plan) >= turn.happy


def _are_enough(shape: Shape, held: Holdings) -> bool:
    """With 2k - 1 shares, either the old or the new version has k however the write ends."""
    wanted = _MOSTLY_PRESENT * shape.n if shape.size > _CHEAP_TO_REWRITE else shape.n
    return len(numbers_in(held)) >= max(wanted, 2 * shape.k - 1)


def _fetch_paths(share: Share, run: range) -> Nodes:
    """Fetch and verify the paths from the run's two ends to the root of the block hash tree."""
    front, width = share.signed, share.signed.version.shape.width
    ends = {min(leaf, width - 1) for leaf in (run[0], run[-1])}
    places = list({p for leaf in ends for p in [(0, leaf), *merkle.flanks(width, leaf, leaf + 1)]})
    nodes = dict(zip(places, share.fetch([node_span(front, p) for p in places]), strict=True))
    for leaf in ends:
        root = merkle.root_from(width, leaf, [nodes[0, leaf]], nodes)
        require_root(front, share.number, root)
    return nodes | {(merkle.height_of(width), 0): root}
