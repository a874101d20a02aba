"""A node is a blob that links to other blobs, so that a name for it reaches them too.

This is all that a server knows of a snapshot. What follows the links is its client's business.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from blobio.blob import SMALL, Blob
from blobio.errors import UsageError
from blobio.udig import is_valid

MAGIC = b"blobio node 1\n"

Link = tuple[str, bool]  # a udig, and whether to read its blob as a node


def format_node(links: Iterable[Link], payload: bytes) -> bytes:
    lines = "".join(f"{'n' if is_node else 'b'} {udig}\n" for udig, is_node in links)
    return b"".join((MAGIC, lines.encode(), b"\n", payload))


def parse_node(udig: str, data: bytes) -> tuple[list[Link], bytes]:
    end = data.find(b"\n\n", len(MAGIC) - 1)
    if not data.startswith(MAGIC) or end < 0 or len(data) > SMALL:
        raise UsageError(f"{udig} is not a part of a snapshot")
    links = []
    for line in data[len(MAGIC) : end + 1].decode("latin-1").split("\n")[:-1]:
        if line[:2] not in ("n ", "b ") or not is_valid(line[2:]):
            raise UsageError(f"{udig} is not a part of a snapshot: {line[:80]!r} is no link")
        links.append((line[2:], line[0] == "n"))
    return links, data[end + 2 :]


def read_links(open_blob: Callable[[str], Blob], udig: str) -> list[Link]:
    """Return a node's links, each once."""
    with open_blob(udig) as blob:
        data = blob.read() if blob.size <= SMALL else b""
    return list(dict.fromkeys(parse_node(udig, data)[0]))


def is_node(open_blob: Callable[[str], Blob], udig: str) -> bool:
    try:
        read_links(open_blob, udig)
    except UsageError:
        return False
    return True


def reached(open_blob: Callable[[str], Blob], node: str) -> Iterator[list[Link]]:
    """Yield the links of a node and of each node below it, before any of them is opened."""
    seen, pending = {node}, [node]
    while pending:
        yield (links := read_links(open_blob, pending.pop()))
        unseen = [udig for udig, is_below in links if is_below and udig not in seen]
        seen.update(unseen)
        pending += unseen
