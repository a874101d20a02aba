"""Where a blob's file lies under data/: in our tree, or in one that a C server left."""

from __future__ import annotations

import os
from itertools import takewhile

from blobio.udig import ALGORITHMS, is_empty, is_valid
from blobio.unix.disk import names_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator

_NO_LIMIT = 1 << 62


class Tree:
    """A folder in which the first hex digits of a digest are cut into the names of folders."""

    def __init__(self, top: str, algorithm: str, cuts: tuple[int, ...], whole_name: bool) -> None:
        self.top = top
        self.algorithm = algorithm
        self._cuts = cuts
        self._whole_name = whole_name

    def path(self, digest: str) -> str:
        parts, start = [self.top], 0
        for width in self._cuts:
            parts.append(digest[start : start + width])
            start += width
        return "/".join([*parts, digest if self._whole_name else digest[start:]])

    def walk(self, after: str, limit: int) -> Iterator[str]:
        """Yield udigs past `after` in order: all of them, or at least `limit`."""
        return self._walk(self.top, f"{self.algorithm}:", self._cuts, after, limit)

    def _walk(
        self, folder: str, prefix: str, cuts: tuple[int, ...], after: str, limit: int
    ) -> Iterator[str]:
        if prefix < after[: len(prefix)]:
            return
        if cuts:
            for name in sorted(name for name in names_in(folder) if len(name) == cuts[0]):
                yield from self._walk(f"{folder}/{name}", prefix + name, cuts[1:], after, limit)
            return
        import heapq

        stem = f"{self.algorithm}:" if self._whole_name else prefix
        try:
            entries = os.scandir(folder)
        except (FileNotFoundError, NotADirectoryError):
            return
        with entries:  # streamed, so that memory does not grow with the folder
            udigs = (stem + entry.name for entry in entries)
            wanted = (udig for udig in udigs if udig > after and udig.startswith(prefix))
            first = heapq.nsmallest(limit, (u for u in wanted if is_valid(u) and not is_empty(u)))
        yield from first


class Layout:
    """New blobs go to data/ALGORITHM/ab/abcd..., or with `only` to that cache's like tree.

    The C servers' trees, and those of caches, are read and taken from.
    """

    def __init__(self, data: str, only: str = "", without: str = "") -> None:
        self.data = data
        self._top = f"{data}/{only}" if only else data
        found = [Tree(f"{data}/fs_{name}", name, (3, 3), True) for name in ALGORITHMS]
        found.append(Tree(f"{data}/sha_fs", "sha", (1, 2, 4, 8, 16), False))
        self._legacy = [tree for tree in found if not only and os.path.isdir(tree.top)]
        self._others = self._legacy + [
            Tree(f"{data}/{cache}/{name}", name, (2,), True)
            for cache in names_in(data)
            if cache.startswith("cache-") and cache != without and not only
            for name in ALGORITHMS
        ]

    def path(self, udig: str) -> str:
        algorithm, _, digest = udig.partition(":")
        return f"{self._top}/{algorithm}/{digest[:2]}/{digest}"

    def paths(self, udig: str) -> list[str]:
        """Return every place where the blob may be, ours first."""
        paths = [self.path(udig)]
        for tree in self._others:
            algorithm, _, digest = udig.partition(":")
            if tree.algorithm == algorithm:
                paths.append(tree.path(digest))
        return paths

    def lasting_paths(self, udig: str) -> list[str]:
        """Return the places that a put may rely on. A cache's copy may be evicted."""
        paths = self.paths(udig)
        return (
            paths[:1] + [path for path in paths[1:] if not self.is_cached(path)]
            if self._others
            else paths
        )

    def has_trees_for(self, algorithms: Collection[str]) -> bool:
        return any(
            tree.algorithm in algorithms and os.path.isdir(tree.top) for tree in self._trees()
        )

    def is_legacy(self, path: str) -> bool:
        return any(path.startswith(tree.top + "/") for tree in self._legacy)

    def is_cached(self, path: str) -> bool:
        return path.startswith(f"{self.data}/cache-")

    def all_udigs(self) -> Iterator[str]:
        """Yield the udig of each file, a folder at a time. One in two trees comes twice."""
        for tree in self._trees():
            yield from tree.walk("", _NO_LIMIT)

    def next_udigs(self, after: str, limit: int) -> list[str]:
        import heapq

        udigs: list[str] = []
        for udig in heapq.merge(*(tree.walk(after, limit) for tree in self._trees())):
            if len(udigs) == limit:
                break
            if udigs[-1:] != [udig]:
                udigs.append(udig)
        return udigs

    def estimate_count(self) -> int:
        """Digests are uniform, so those that begin with 0 are a sixteenth of them all."""
        samples = (tree.walk("", _NO_LIMIT) for tree in self._trees())
        firsts = (takewhile(lambda udig: ":0" in udig, sample) for sample in samples)
        return 16 * sum(1 for udigs in firsts for _ in udigs)

    def _trees(self) -> list[Tree]:
        ours = [Tree(f"{self._top}/{name}", name, (2,), True) for name in ALGORITHMS]
        return ours + self._others

    def trim(self, folder: str) -> None:
        """Remove a C server's empty folders, upwards. Ours stay, so no put can lose its folder."""
        while self.is_legacy(folder):
            try:
                os.rmdir(folder)
            except OSError:
                return
            folder = os.path.dirname(folder)
