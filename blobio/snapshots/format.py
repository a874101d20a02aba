"""The nodes of a snapshot, as docs/snapshot-format.md describes them. There is no I/O here."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

from blobio.blob import SMALL
from blobio.errors import BlobioError, UsageError
from blobio.nodes import Link, parse_node

FOLDER, FILE, SYMLINK = "folder", "file", "symlink"
TOP_HEAD, ENTRIES_HEAD = b"snapshot 1\n", b"entries\n"
PAGES_HEAD, SPANS_HEAD = b"pages\n", b"spans\n"

MAX_DEPTH = 256  # parts of a path
MAX_ENTRIES = 100_000_000
MAX_HEIGHT = 12  # nodes on the way down one split folder, or one file's list of spans
MIN_SPAN = 4096  # but for a file's last, so that the work of reading is bounded by its size

# What os.fsencode and os.fsdecode use. To call those for each entry costs a tenth of a save.
ENCODING, ERRORS = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()

_NO_ID = (1 << 32) - 1
_KINDS = {b"d": FOLDER, b"f": FILE, b"l": SYMLINK}
_LETTERS = {kind: letter.decode() for letter, kind in _KINDS.items()}
_ENTRY = re.compile(
    rb"([dfl]) ([0-7]{1,4}) (\d{1,10}) (\d{1,10}) (-?\d{1,28}) (\d{1,19}) (\d{1,9}) "
    rb"([^\0/]{1,1024})\0([^\0]*)\0\n"
)
_PAGE = re.compile(rb"(\d{1,19}) (\d{1,9}) ([^\0/]{1,1024})\0\n")
_SPAN = re.compile(rb"([cz]) (\d{1,19})\n")


class BadSnapshot(BlobioError):
    """A snapshot breaks the format's rules or limits."""


class Entry(NamedTuple):
    """A folder, a file or a symbolic link. Names are as `os.fsdecode` gives them."""

    name: str
    kind: str  # "folder", "file" or "symlink"
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    size: int  # of a folder, that of all the files below it
    entries: int = 0  # below a folder, at any depth
    target: str = ""  # of a symbolic link; of a file, the earlier path that is a hard link to it
    udig: str = ""
    is_node: bool = False  # if not, `udig` is that of the file's bytes


class Page(NamedTuple):
    """A part of a folder: the entries from the name `first` on."""

    udig: str
    size: int
    entries: int
    first: bytes


class Span(NamedTuple):
    """A part of a file: a chunk, a node that lists more spans, or without a udig, zeros."""

    udig: str
    size: int
    is_node: bool = False


def format_entry(entry: Entry) -> bytes:
    name, kind, mode, uid, gid, mtime, size, count, target, _, _ = entry
    row = f"{_LETTERS[kind]} {mode:o} {uid} {gid} {mtime} {size} {count} {name}\0{target}\0\n"
    return row.encode(ENCODING, ERRORS)


def format_page(page: Page) -> bytes:
    return b"%d %d %b\0\n" % page[1:]


def format_span(span: Span) -> bytes:
    return b"%b %d\n" % (b"c" if span.udig else b"z", span.size)


def bad(udig: str, why: str) -> BadSnapshot:
    return BadSnapshot(f"the snapshot is malformed at {udig}: {why}")


def parse_top(udig: str, data: bytes) -> Entry:
    try:
        links, payload = parse_node(udig, data)
    except UsageError:
        links, payload = [], b""
    if not payload.startswith(b"snapshot "):
        raise UsageError(f"{udig} is not a snapshot; `blobio get` fetches any blob")
    if not payload.startswith(TOP_HEAD):
        raise BadSnapshot(f"{udig} is a snapshot in a newer format; upgrade blobio")
    entries = _entries(udig, links, _rows(udig, _ENTRY, payload, TOP_HEAD))
    if [(entry.name, entry.kind) for entry in entries] != [(".", FOLDER)]:
        raise bad(udig, "it must have just the folder `.`")
    if entries[0].entries > MAX_ENTRIES:
        raise bad(udig, f"it has more than {MAX_ENTRIES:,} entries")
    return entries[0]


def parse_folder(page: Page, data: bytes, end: bytes | None) -> tuple[list[Entry], list[Page]]:
    """Return a node's entries, or else its pages. Its names must come before `end`."""
    udig = page.udig
    links, payload = _split(udig, data)
    entries: list[Entry] = []
    pages: list[Page] = []
    if payload.startswith(PAGES_HEAD):
        rows = _rows(udig, _PAGE, payload, PAGES_HEAD)
        if len(rows) != len(links) or not all(is_node for _, is_node in links):
            raise bad(udig, "its links do not fit its pages")
        for (below, _), (size, count, first) in zip(links, rows, strict=True):
            pages.append(Page(below, int(size), int(count), first))
        names = [each.first for each in pages]
        totals = sum(each.size for each in pages), sum(each.entries for each in pages)
    else:
        rows = _rows(udig, _ENTRY, payload, ENTRIES_HEAD)
        entries, names = _entries(udig, links, rows), [row[7] for row in rows]
        totals = sum(each.size for each in entries), sum(each.entries + 1 for each in entries)
    if b"." in names or b".." in names:
        raise bad(udig, "a name is . or ..")
    if (
        names != sorted(set(names))
        or (page.first and names[:1] != [page.first])
        or (end is not None and names[-1] >= end)
    ):
        raise bad(udig, "its names are repeated or out of order")
    if totals != (page.size, page.entries):
        raise bad(udig, "it holds more or less than is said of it")
    return entries, pages


def parse_spans(span: Span, data: bytes) -> list[Span]:
    udig = span.udig
    links, payload = _split(udig, data)
    unused, spans = iter(links), []
    for letter, size in _rows(udig, _SPAN, payload, SPANS_HEAD):
        below, is_node = _next_link(udig, unused) if letter == b"c" else ("", False)
        spans.append(Span(below, int(size), is_node))
        if not int(size) or (below and not is_node and int(size) > SMALL):
            raise bad(udig, "a chunk is empty or too large")
    if next(unused, None) or sum(each.size for each in spans) != span.size:
        raise bad(udig, "it holds more or less than is said of it")
    return spans


def _split(udig: str, data: bytes) -> tuple[list[Link], bytes]:
    try:
        return parse_node(udig, data)
    except UsageError:
        raise bad(udig, "it is not a node") from None


def _rows(
    udig: str, pattern: re.Pattern[bytes], payload: bytes, head: bytes
) -> list[tuple[bytes, ...]]:
    if not payload.startswith(head):
        raise bad(udig, f"it does not list {head.decode().strip()}")
    rows, at = [], len(head)
    while match := pattern.match(payload, at):
        rows.append(match.groups())
        at = match.end()
    if at != len(payload):
        raise bad(udig, f"cannot read {payload[at : at + 80]!r}")
    return rows


def _next_link(udig: str, unused: Iterator[Link]) -> Link:
    if (link := next(unused, None)) is None:
        raise bad(udig, "it has too few links")
    return link


def _entries(udig: str, links: list[Link], rows: list[tuple[bytes, ...]]) -> list[Entry]:
    unused, entries = iter(links), []
    for letter, mode, uid, gid, mtime, size, count, name, target in rows:
        has_link = letter == b"d" or (letter == b"f" and int(size) > 0)
        entry = Entry(
            name.decode(ENCODING, ERRORS),
            _KINDS[letter],
            int(mode, 8),
            int(uid),
            int(gid),
            int(mtime),
            int(size),
            int(count),
            target.decode(ENCODING, ERRORS),
            *(_next_link(udig, unused) if has_link else ("", False)),
        )
        if not _is_sound(entry):
            raise bad(udig, f"the entry {entry.name[:80]!r} is impossible")
        entries.append(entry)
    if next(unused, None):
        raise bad(udig, "it has too many links")
    return entries


def _is_sound(entry: Entry) -> bool:
    if max(entry.uid, entry.gid) >= _NO_ID or entry.size >> 63 or abs(entry.mtime_ns) >> 92:
        return False
    if entry.kind == FOLDER:
        return entry.is_node and not entry.target
    if entry.kind == SYMLINK:
        return bool(entry.target) and not (entry.size or entry.entries)
    if entry.target and {"", ".", ".."} & set(entry.target.split("/")):
        return False
    return not entry.entries and (entry.is_node or entry.size <= SMALL)
