"""The bytes of SDMF and MDMF shares. Free of I/O, and of any secret."""

from __future__ import annotations

import struct
from itertools import accumulate
from typing import NamedTuple

from blobio.slots import merkle
from blobio.slots.caps import MDMF, SDMF
from blobio.slots.errors import BadShare
from blobio.slots.hashes import HASH_SIZE

SALT_SIZE = 16
MDMF_DATA_AT = 2167  # and no share's front is longer
STAMP = (1, 40)  # the span of the sequence number and the root, which sorts as versions do
LAST_SEQUENCE = (1 << 64) - 1
LARGEST_SEGMENT = 256 << 20  # a segment is handled whole, and an SDMF file is one segment
_MDMF_SEGMENT = 128 << 10

_SDMF_SIGNED, _SDMF_TABLE = struct.Struct(">BQ32s16sBBQQ"), struct.Struct(">IIIIQQ")
_MDMF_SIGNED, _MDMF_TABLE = struct.Struct(">BQ32sBBQQ"), struct.Struct(">8Q")
_LINK = struct.Struct(">H32s")


def _rounded_up(size: int, k: int) -> int:
    return size + -size % k


class Shape(NamedTuple):
    """How a file is cut up."""

    format: str
    k: int
    n: int
    segment_size: int
    size: int

    @classmethod
    def usual(cls, format: str, k: int, n: int, size: int = 0) -> Shape:
        return cls(format, k, n, _rounded_up(size if format == SDMF else _MDMF_SEGMENT, k), size)

    def resized(self, size: int) -> Shape:
        if self.format == SDMF:
            return Shape.usual(SDMF, self.k, self.n, size)
        return self._replace(size=size)

    @property
    def segments(self) -> int:
        return -(-self.size // self.segment_size) if self.size else 0

    @property
    def width(self) -> int:
        """The number of leaves in each block hash tree, with the fillers."""
        return merkle.width_for(self.segments)

    @property
    def tree_size(self) -> int:
        return (2 * self.width - 1) * HASH_SIZE

    @property
    def salt_size(self) -> int:
        """The length of what precedes each block."""
        return SALT_SIZE if self.format == MDMF else 0

    def segment_length(self, index: int) -> int:
        return min(self.segment_size, self.size - index * self.segment_size)

    def block_offset(self, index: int) -> int:
        """Where a segment's salt and block begin in the share data; past the last, its end."""
        covered = min(index * self.segment_size, self.size)
        return index * self.salt_size + -(-covered // self.k)

    def node_offset(self, place: merkle.Place) -> int:
        return merkle.node_number(self.width, place) * HASH_SIZE


class Version(NamedTuple):
    """All that is signed. Versions sort from oldest to newest."""

    sequence: int
    root: bytes
    salt: bytes  # SDMF only
    shape: Shape

    @property
    def stamp(self) -> bytes:
        return self.sequence.to_bytes(8) + self.root

    def signed_bytes(self) -> bytes:
        if self.shape.format == SDMF:
            return _SDMF_SIGNED.pack(0, self.sequence, self.root, self.salt, *self.shape[1:])
        return _MDMF_SIGNED.pack(1, self.sequence, self.root, *self.shape[1:])


class Offsets(NamedTuple):
    data: int
    tree: int
    private_key: int
    private_key_end: int
    end: int


class Front(NamedTuple):
    """The start of a share: everything but its blocks, their tree and the private key."""

    version: Version
    offsets: Offsets
    public_key: bytes
    signature: bytes
    chain: bytes

    @property
    def is_regular(self) -> bool:
        """The offsets are not signed, and Tahoe groups shares by them: are they the usual ones?"""
        key_size = self.offsets.private_key_end - self.offsets.private_key
        sizes = len(self.public_key), len(self.signature), key_size
        return self.offsets == offsets_for(self.version.shape, *sizes)

    def leads_to_root(self, number: int, block_root: bytes) -> bool:
        """Is this the root of share `number`'s block hash tree?"""
        width = merkle.width_for(self.version.shape.n)
        links = dict(_LINK.iter_unpack(self.chain))
        places = merkle.flanks(width, number, number + 1)
        known = {place: links.get(merkle.node_number(width, place), b"") for place in places}
        return merkle.root_from(width, number, [block_root], known) == self.version.root


def chain_for(share_tree: list[bytes], number: int) -> bytes:
    width = (len(share_tree) + 1) // 2
    nodes = sorted(merkle.node_number(width, at) for at in merkle.flanks(width, number, number + 1))
    return b"".join(_LINK.pack(node, share_tree[node]) for node in nodes)


def offsets_for(shape: Shape, public_key: int, signature: int, private_key: int) -> Offsets:
    """Lay out a share, given the sizes of these parts."""
    data_size = shape.block_offset(shape.segments)
    if shape.format == MDMF:
        key_at, tree = _MDMF_SIGNED.size + _MDMF_TABLE.size, MDMF_DATA_AT + data_size
        return Offsets(MDMF_DATA_AT, tree, key_at, key_at + private_key, tree + shape.tree_size)
    chain = merkle.height_of(merkle.width_for(shape.n)) * _LINK.size
    tree = _SDMF_SIGNED.size + _SDMF_TABLE.size + public_key + signature + chain
    key_at = tree + HASH_SIZE + data_size
    return Offsets(tree + HASH_SIZE, tree, key_at, key_at + private_key, key_at + private_key)


def pack_front(front: Front, sealed_key: bytes) -> list[tuple[int, bytes]]:
    """Return what to write, and where, to complete a share that has its blocks and tree."""
    version, at = front.version, front.offsets
    if version.shape.format == SDMF:
        chain_at = at.tree - len(front.chain)
        signature_at = chain_at - len(front.signature)
        table = _SDMF_TABLE.pack(signature_at, chain_at, at.tree, at.data, at.private_key, at.end)
        head = version.signed_bytes() + table + front.public_key + front.signature + front.chain
        return [(0, head), (at.private_key, sealed_key)]
    parts = [sealed_key, front.chain, front.signature, front.public_key]
    starts = accumulate(map(len, parts), initial=at.private_key)
    head = version.signed_bytes() + _MDMF_TABLE.pack(*starts, at.data, at.tree, at.end)
    head += b"".join(parts)
    if len(head) > at.data:
        raise BadShare("the slot's keys are too long for an MDMF share")
    return [(0, head.ljust(at.data, b"\0"))]


def parse_front(start: bytes, share_size: int) -> Front:
    """Parse the first bytes of a share. Nothing is authenticated yet."""
    parse = {b"\0": _parse_sdmf, b"\1": _parse_mdmf}.get(start[:1])
    if parse is None:
        raise BadShare("it is neither SDMF nor MDMF")
    try:
        front = parse(start)
    except struct.error:
        raise BadShare("it ends within its header") from None
    shape, at = front.version.shape, front.offsets
    if not 1 <= shape.k <= shape.n or shape.segment_size % shape.k:
        raise BadShare("its encoding is impossible")
    if shape.size and not 0 < shape.segment_size <= _rounded_up(LARGEST_SEGMENT, shape.k):
        raise BadShare(f"its segment size is not from 1 to {LARGEST_SEGMENT}")
    if shape.format == SDMF and shape.segments > 1:
        raise BadShare("it is SDMF, yet has several segments")
    ends = at.data + shape.block_offset(shape.segments), at.tree + shape.tree_size
    if max(*ends, at.private_key_end) > share_size or at.private_key > at.private_key_end:
        raise BadShare("it is cut short, or its offsets are wrong")
    if len(front.chain) % _LINK.size:
        raise BadShare("its share hash chain is malformed")
    return front


def _cut(start: bytes, *bounds: int) -> list[bytes]:
    if list(bounds) != sorted(bounds) or bounds[-1] > min(len(start), MDMF_DATA_AT):
        raise BadShare("it is cut short, or its offsets are wrong")
    return [start[bounds[at] : bounds[at + 1]] for at in range(len(bounds) - 1)]


def _parse_sdmf(start: bytes) -> Front:
    _, sequence, root, salt, *cut = _SDMF_SIGNED.unpack_from(start)
    signature, chain, tree, data, key, end = _SDMF_TABLE.unpack_from(start, _SDMF_SIGNED.size)
    parts = _cut(start, _SDMF_SIGNED.size + _SDMF_TABLE.size, signature, chain, tree)
    version = Version(sequence, root, salt, Shape(SDMF, *cut))
    return Front(version, Offsets(data, tree, key, end, end), *parts)


def _parse_mdmf(start: bytes) -> Front:
    _, sequence, root, *cut = _MDMF_SIGNED.unpack_from(start)
    key, *bounds, data, tree, end = _MDMF_TABLE.unpack_from(start, _MDMF_SIGNED.size)
    chain, signature, public_key = _cut(start, *bounds)
    version = Version(sequence, root, b"", Shape(MDMF, *cut))
    return Front(version, Offsets(data, tree, key, bounds[0], end), public_key, signature, chain)
