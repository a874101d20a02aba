"""A version in the making: from encrypted segments to the steps that write each share."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping

from blobio.errors import BlobioError
from blobio.slots import hashes, layout, merkle, wire
from blobio.slots.caps import SDMF
from blobio.slots.encoding import encode_all
from blobio.slots.keys import SIGNATURE_SIZE, Signer
from blobio.slots.layout import Front, Shape, Version
from blobio.slots.segment_buffer import Chunk, SegmentBuffer

Steps = tuple[int, list[Chunk]]  # a share number, and some of the steps that write it
Nodes = Mapping[merkle.Place, bytes]

_DRAIN_EVERY = 512  # leaves


class DifferentRoot(BlobioError):
    """The shares made now are not those of the version that they were meant to complete."""


def _write(number: int, offset: int, *parts: Chunk) -> Steps:
    return number, [b"write %d %d %d\n" % (number, offset, sum(map(len, parts))), *parts]


class Draft:
    """Writes whole shares. `steps` may be run again, for other share numbers."""

    def __init__(
        self, signer: Signer, sequence: int, shape: Shape, segments: SegmentBuffer
    ) -> None:
        self.sequence = sequence
        self.shape = shape
        self.offsets = layout.offsets_for(
            shape, len(signer.public_key), SIGNATURE_SIZE, len(signer.sealed_key)
        )
        self.signed: tuple[Version, bytes] | None = None
        self._signer = signer
        self._segments = segments
        self._first = 0
        self._fillers = range(shape.segments, shape.width)

    @property
    def version(self) -> Version:
        assert self.signed
        return self.signed[0]

    def _climbers(self) -> dict[int, merkle.Climber]:
        return {number: merkle.Climber(self.shape.width) for number in range(self.shape.n)}

    def _opening(self, number: int) -> bytes:
        return wire.step("replace", number)

    def steps(self, wanted: Collection[int]) -> Iterator[Steps]:
        shape, climbers = self.shape, self._climbers()
        for number in wanted:
            yield number, [self._opening(number)]
        salt = os.urandom(layout.SALT_SIZE)  # an empty SDMF file still has one
        index = self._first
        for batch in encode_all(shape, self._segments, climbers):
            salt = batch.last_salt
            for number, climber in climbers.items():
                for leaf in batch.leaves[number]:
                    climber.add(leaf)
            for number in wanted:
                yield _write(
                    number, self.offsets.data + shape.block_offset(index), *batch.runs[number]
                )
            index += batch.segments
            if index % _DRAIN_EVERY < batch.segments:
                yield from self._nodes(climbers, wanted)
        for index in self._fillers:
            filler = hashes.filler_leaf(index)
            for climber in climbers.values():
                climber.add(filler)
            if (index + 1) % _DRAIN_EVERY == 0:
                yield from self._nodes(climbers, wanted)
        roots = {number: climber.root() for number, climber in climbers.items()}
        yield from self._nodes(climbers, wanted)
        yield from self._fronts(roots, salt if shape.format == SDMF else b"", wanted)

    def _nodes(
        self, climbers: dict[int, merkle.Climber], wanted: Collection[int]
    ) -> Iterator[Steps]:
        for number, climber in climbers.items():
            for place, run in climber.drain():
                if number in wanted:
                    yield _write(number, self.offsets.tree + self.shape.node_offset(place), run)

    def _fronts(
        self, roots: dict[int, bytes], salt: bytes, wanted: Collection[int]
    ) -> Iterator[Steps]:
        # An edit cannot learn a missing share's root without reading the whole file. It signs a
        # value that no blocks hash to, and a later repair makes a new version.
        unknown = bytes(hashes.HASH_SIZE)
        tree = merkle.whole_tree([roots.get(number, unknown) for number in range(self.shape.n)])
        if self.signed is None:
            version = Version(self.sequence, tree[0], salt, self.shape)
            self.signed = version, self._signer.sign(version.signed_bytes())
        version, signature = self.signed
        if version.root != tree[0]:
            raise DifferentRoot("the shares made now do not match the signed root")
        for number in wanted:
            chain = layout.chain_for(tree, number)
            front = Front(version, self.offsets, self._signer.public_key, signature, chain)
            for offset, data in layout.pack_front(front, self._signer.sealed_key):
                yield _write(number, offset, data)


class Patch(Draft):
    """Changes a run of segments in MDMF shares that stay where they are."""

    def __init__(
        self,
        signer: Signer,
        sequence: int,
        old: Shape,
        first: int,
        segments: SegmentBuffer,
        known: Mapping[int, Nodes],
    ) -> None:
        """`known` has, for each share, the verified nodes of its old tree around the run."""
        size = max(old.size, first * old.segment_size + segments.size)
        super().__init__(signer, sequence, old.resized(size), segments)
        self._old = old
        self._first = first
        self._known = known
        if self.shape.width == old.width:
            self._fillers = range(0)

    def _climbers(self) -> dict[int, merkle.Climber]:
        width = self.shape.width
        return {n: merkle.Climber(width, self._first, nodes) for n, nodes in self._known.items()}

    def _opening(self, number: int) -> bytes:
        """Growth moves the tree. The server copies each level, so none crosses the network."""
        old, new = self._old, self.shape
        source = self.offsets.data + old.block_offset(old.segments)
        if source == self.offsets.tree:
            return b""
        return b"".join(
            wire.step(
                "copy",
                number,
                source + old.node_offset((height, 0)),
                self.offsets.tree + new.node_offset((height, 0)),
                (old.width >> height) * hashes.HASH_SIZE,
            )
            for height in range(merkle.height_of(old.width) + 1)
        )
