"""Which names, and which of their files, reach some blobs that are lost."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Set
from typing import NamedTuple

from blobio import nodes
from blobio.blob import Blob
from blobio.errors import BlobioError
from blobio.names import Catalog, space_of
from blobio.snapshots.format import FOLDER, MAX_DEPTH, Entry
from blobio.snapshots.reader import Snapshot

_REMEMBERED = 200_000  # nodes; versions share most of theirs
_NONE = frozenset[str]()


class Casualty(NamedTuple):
    udig: str  # of the lost blob
    name: str
    path: str  # a folder's ends in a slash; empty for the whole version
    versions: list[int]


def casualties(
    catalog: Catalog, open_blob: Callable[[str], Blob], lost: Set[str]
) -> Iterator[Casualty]:
    search = _Search(open_blob, lost)
    for latest in catalog.listing():
        found: dict[tuple[str, str], list[int]] = {}
        for version in [latest] if space_of(latest.name) else catalog.versions(latest.name):
            for place in search.in_version(version.udig, not space_of(latest.name)):
                found.setdefault(place, []).append(version.number)
        for (udig, path), numbers in found.items():
            yield Casualty(udig, latest.name, path, numbers)


class _Search:
    def __init__(self, open_blob: Callable[[str], Blob], lost: Set[str]) -> None:
        self._open = open_blob
        self._lost = lost
        self._below: dict[str, frozenset[str]] = {}

    def in_version(self, udig: str, may_be_node: bool) -> list[tuple[str, str]]:
        """Return each lost blob that a version reaches, with each path that needs it."""
        if not (lost := self._lost_below(udig, may_be_node)):
            return []
        places: list[tuple[str, str]] = []
        with contextlib.suppress(BlobioError):  # then it is no snapshot, or has lost its top
            snapshot = Snapshot(udig, self._open)
            places += self._in_entry(snapshot, snapshot.top, "")
        return places + [(each, "") for each in sorted(lost - {each for each, _ in places})]

    def _in_entry(self, snapshot: Snapshot, entry: Entry, path: str) -> Iterator[tuple[str, str]]:
        lost = set(self._lost_below(entry.udig, entry.is_node))
        if lost and entry.kind == FOLDER:
            path += "/" * bool(path)
            with contextlib.suppress(BlobioError):
                for each in snapshot.entries(entry) if path.count("/") < MAX_DEPTH else ():
                    for place in self._in_entry(snapshot, each, path + each.name):
                        lost.discard(place[0])
                        yield place
        yield from ((udig, path) for udig in sorted(lost))

    def _lost_below(self, udig: str, is_node: bool) -> frozenset[str]:
        if udig in self._lost or not is_node:
            return frozenset([udig]) if udig in self._lost else _NONE
        if len(self._below) > _REMEMBERED:
            self._below.clear()
        below = self._below
        stack: list[tuple[str, list[nodes.Link] | None]] = [(udig, None)]
        while stack:  # not by recursion: nodes may be nested to any depth
            node, links = stack.pop()
            if links is not None:
                found = {each for each, _ in links if each in self._lost}
                found.update(*(below[each] for each, is_below in links if is_below))
                below[node] = frozenset(found) if found else _NONE
            elif node not in below:
                stack.append((node, links := self._links(node)))
                stack += [(each, None) for each, is_below in links if is_below]
        return below[udig]

    def _links(self, udig: str) -> list[nodes.Link]:
        try:
            return nodes.read_links(self._open, udig)
        except (BlobioError, OSError):
            return []
