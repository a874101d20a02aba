"""A post as a subscriber understands it, whichever format it came in."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from blobio.posts import sums

PRIVATE_PREFIX = ".blobio-"  # names of unfinished downloads, never announced and never overwritten

REMOVED, FOLDER = f"{sums.REMOVAL},", f"{sums.FOLDER},"  # their fingerprints

# Headers of our own.
BLOCKS_VERSION = "blocksVersion"  # the same in all the blocks of one version of a file
BLOCK_PATH = "blockPath"  # where a relay serves a block until its file is whole
MOVED = "movedAs"  # marks the removal of a name that a moved file may have had


def folders_above(path: str) -> list[str]:
    """Return a path's folders, the outermost first."""
    names = path.split("/")
    return ["/".join(names[:end]) for end in range(1, len(names))]


def is_private(path: str) -> bool:
    return f"/{PRIVATE_PREFIX}" in f"/{path}"


class Block(NamedTuple):
    """One of several parts of a file. All but the last have `size` bytes."""

    size: int
    total: int
    number: int
    is_from_sr3: bool = False

    @property
    def offset(self) -> int:
        return self.size * self.number


@dataclass(slots=True)
class Post:
    time_ns: int
    base_url: str
    relative_path: str  # as announced, but unescaped
    url: str  # URL-quoted
    path: str  # the destination: relative, and free of `.` and `..`
    sum: sums.Sum
    size: int | None  # of the block, if this is one
    block: Block | None
    udig: str
    headers: dict[str, Any]
    # Where the spec and Sarracenia read a post differently, this is the spec's reading.
    alternative: Post | None = None
    content: bytes | None = None  # the data itself, which a v03 post may carry
    floor: int = 0  # how many of the path's folders are the subscriber's own choice

    @property
    def is_removal(self) -> bool:
        return self.sum.method in (sums.REMOVAL, sums.FOLDER_REMOVAL)

    @property
    def link(self) -> str:
        return self.text("link") if self.sum.method == sums.LINK else ""

    @property
    def is_folder(self) -> bool:
        return self.sum.method == sums.FOLDER

    @property
    def has_content(self) -> bool:
        return not (self.is_removal or self.link or self.is_folder)

    @property
    def name(self) -> str:
        return self.relative_path.strip("/")

    @property
    def stamp(self) -> str:
        """The time, as text that sorts."""
        return f"{self.time_ns:021d}"

    @property
    def fingerprint(self) -> str:
        """Empty if the post says nothing by which to know its data again."""
        if self.is_removal:
            return REMOVED
        if not self.has_content:
            return f"{self.sum.method},{self.link}"
        if self.sum.method in (sums.NONE, sums.ON_ARRIVAL, sums.LINK):
            return ""
        return f"{self.sum},{self.size}"

    def text(self, header: str) -> str:
        return header_text(self.headers, header)


def header_text(headers: dict[str, Any], name: str) -> str:
    """Return a header that should be text. One that is anything else counts as absent."""
    value = headers.get(name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
