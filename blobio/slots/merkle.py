"""Merkle trees, worked on a run of leaves at a time so that none need be whole in memory.

A place in a tree is a height above the leaves and a position in that level. Unlike a node's
number, it stays the same when the tree grows.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from blobio.slots.hashes import filler_leaf, inner_node

Place = tuple[int, int]


def width_for(leaf_count: int) -> int:
    return 1 << max(leaf_count - 1, 0).bit_length()


def height_of(width: int) -> int:
    return width.bit_length() - 1


def node_number(width: int, place: Place) -> int:
    return (width >> place[0]) - 1 + place[1]


def flanks(width: int, first: int, end: int) -> list[Place]:
    """Return the nodes that, with leaves `first` up to `end`, determine the root."""
    places = []
    for height in range(height_of(width)):
        left, right = first >> height, (end - 1) >> height
        if left % 2:
            places.append((height, left - 1))
        if not right % 2:
            places.append((height, right + 1))
    return places


class Climber:
    """Takes consecutive leaves, and works out every node above them."""

    def __init__(self, width: int, first: int = 0, known: Mapping[Place, bytes] | None = None):
        """`known` must hold the run's flanks."""
        self._top = height_of(width)
        self._next = first
        self._known = known or {}
        self._waiting: dict[int, tuple[int, bytes]] = {}  # by height: a left child
        self._runs: dict[int, tuple[int, bytearray]] = {}
        self._root = b""

    def add(self, leaf: bytes) -> None:
        self._place(0, self._next, leaf)
        self._next += 1

    def _place(self, height: int, position: int, digest: bytes) -> None:
        while True:
            if height not in self._runs:
                self._runs[height] = position, bytearray()
            self._runs[height][1].extend(digest)
            if height == self._top:
                self._root = digest
                return
            if not position % 2:
                self._waiting[height] = position, digest
                return
            waiting = self._waiting.pop(height, None)
            left = waiting[1] if waiting else self._known[height, position - 1]
            height, position, digest = height + 1, position // 2, inner_node(left, digest)

    def root(self) -> bytes:
        """End the run."""
        while self._waiting:
            height = min(self._waiting)
            position = self._waiting[height][0] + 1
            self._place(height, position, self._known[height, position])
        return self._root

    def drain(self) -> list[tuple[Place, bytes]]:
        """Return the nodes found since the last call: for each level, a place and a run."""
        runs, self._runs = self._runs, {}
        return [((height, first), bytes(nodes)) for height, (first, nodes) in runs.items()]


def root_from(
    width: int, first: int, leaves: Iterable[bytes], known: Mapping[Place, bytes]
) -> bytes:
    climber = Climber(width, first, known)
    for leaf in leaves:
        climber.add(leaf)
    return climber.root()


def whole_tree(leaves: Sequence[bytes]) -> list[bytes]:
    """Return a small tree's nodes in the order of their numbers."""
    level = [*leaves, *map(filler_leaf, range(len(leaves), width_for(len(leaves))))]
    nodes = level
    while len(level) > 1:
        level = list(map(inner_node, level[::2], level[1::2]))
        nodes = level + nodes
    return nodes
