"""Reading a snapshot, in bounded memory, from anything that can open blobs."""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator

from blobio.blob import SMALL, Blob
from blobio.errors import BlobioError, Corrupt, NotFound, UsageError, VerificationError
from blobio.snapshots.format import (
    FILE,
    FOLDER,
    MAX_DEPTH,
    MAX_HEIGHT,
    MIN_SPAN,
    Entry,
    Page,
    Span,
    bad,
    parse_folder,
    parse_spans,
    parse_top,
)

OpenMany = Callable[[Iterable[str]], Iterator[Blob | BlobioError]]

_AHEAD, _AHEAD_BYTES = 256, 8 << 20


def split_path(path: str) -> list[str]:
    parts = [part for part in path.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise UsageError(f"{path}: a path in a snapshot has no ..")
    return parts


def chunk_bytes(span: Span, blob: Blob) -> bytes:
    if len(data := _small(blob)) != span.size:
        raise bad(span.udig, "the chunk's size is not what is said of it")
    return data


def _require(entry: Entry, kind: str) -> Entry:
    if entry.kind != kind:
        raise UsageError(f"{entry.name} is a {entry.kind}, not a {kind}")
    return entry


def _small(blob: Blob) -> bytes:
    """Return a blob's bytes, or none if no part of a snapshot is that large."""
    if blob.data is not None:
        return blob.data
    data = b""
    for chunk in blob.chunks() if blob.size <= SMALL else ():
        if len(data := data + chunk) > SMALL:
            return b""
    return data


class Snapshot:
    """A saved folder. Paths are relative to it, and no symbolic link is followed."""

    def __init__(
        self, udig: str, open_blob: Callable[[str], Blob], open_many: OpenMany | None = None
    ) -> None:
        self.udig = udig
        self._open_blob = open_blob
        self._open_many = open_many
        self._ahead: dict[str, bytes] = {}
        self._ahead_bytes = 0
        self.top = parse_top(udig, self._node(udig))

    def lookup(self, path: str) -> Entry:
        """Return the entry at a path, or raise NotFound."""
        if (entry := self.find(path)) is None:
            raise NotFound(f"{path}: not in the snapshot; `blobio ls` shows what is")
        return entry

    def find(self, path: str) -> Entry | None:
        entry = self.top
        for name in split_path(path):
            later = self._entries(entry, os.fsencode(name)) if entry.kind == FOLDER else iter(())
            if (found := next(later, None)) is None or found.name != name:
                return None
            entry = found
        return entry

    def entries(self, folder: Entry, after: str = "") -> Iterator[Entry]:
        """Yield what a folder holds, in the order of the names' bytes, past the name `after`."""
        return self._entries(_require(folder, FOLDER), os.fsencode(after) + b"\0" if after else b"")

    def walk(
        self,
        path: str = "",
        enters: Callable[[str, Entry], bool] | None = None,
        on_lost: Callable[[str, BlobioError], None] | None = None,
    ) -> Iterator[tuple[str, Entry]]:
        """Yield the path and entry of all that is below a folder, each folder before its contents.

        `enters` is asked, once a folder has been yielded, whether to go into it. With `on_lost`,
        a folder whose node is missing or damaged is passed to that, and the walk goes on.
        """
        parts, start = split_path(path), _require(self.lookup(path), FOLDER)

        def contents(path: str, folder: Entry) -> Iterator[Entry]:
            try:
                yield from self._entries(folder, b"", reads_ahead=True)
            except (NotFound, Corrupt, VerificationError) as error:
                if on_lost is None:
                    raise
                on_lost(path, error)

        stack = [("".join(f"{part}/" for part in parts), contents("/".join(parts), start))]
        while stack:
            prefix, entries = stack[-1]
            for entry in entries:
                if len(parts) + len(stack) > MAX_DEPTH:
                    raise bad(self.udig, f"its folders are nested more than {MAX_DEPTH} deep")
                yield (below := prefix + entry.name), entry
                if entry.kind == FOLDER and (enters is None or enters(below, entry)):
                    stack.append((f"{below}/", contents(below, entry)))
                    break
            else:
                stack.pop()

    def read(self, file: Entry, offset: int = 0, length: int | None = None) -> Iterator[bytes]:
        """Yield a file's bytes, or a range of them, in verified pieces of at most 1 MiB."""
        _require(file, FILE)
        if offset < 0 or (length or 0) < 0:
            raise UsageError("offset and length must be 0 or more")
        return self._read(file, offset, file.size if length is None else offset + length)

    def _read(self, file: Entry, offset: int, end: int) -> Iterator[bytes]:
        for start, span in self.spans(file, offset, end):
            low, high = max(offset - start, 0), min(end - start, span.size)
            if span.udig:
                with self._open_blob(span.udig) as blob:
                    data = chunk_bytes(span, blob)
                yield data[low:high]
            else:
                yield from (bytes(min(SMALL, high - at)) for at in range(low, high, SMALL))

    def spans(self, file: Entry, offset: int = 0, end: int = 1 << 63) -> Iterator[tuple[int, Span]]:
        """Yield each chunk and run of zeros that meets a range of a file, after its offset."""
        stack, at = [iter([Span(file.udig, file.size, file.is_node)])], 0
        while stack and max(at, offset) < end:
            if (span := next(stack[-1], None)) is None:
                stack.pop()
            elif at + span.size <= offset:
                at += span.size
            elif span.is_node:
                if len(stack) > MAX_HEIGHT:
                    raise bad(span.udig, "a file's spans are nested too deep")
                stack.append(iter(parse_spans(span, self._node(span.udig))))
            elif span.size < MIN_SPAN and at + span.size < file.size:
                raise bad(file.udig, "a span is too short")
            else:
                yield at, span
                at += span.size

    def _entries(self, folder: Entry, start: bytes, reads_ahead: bool = False) -> Iterator[Entry]:
        stack: list[tuple[Page, bytes | None, int]]
        stack = [(Page(folder.udig, folder.size, folder.entries, b""), None, 1)]
        while stack:
            page, end, height = stack.pop()
            if height > MAX_HEIGHT:
                raise bad(page.udig, "a folder's pages are nested too deep")
            entries, pages = parse_folder(page, self._node(page.udig), end)
            firsts = [each.first for each in pages]
            ends = [*firsts[1:], end]
            for at in reversed(range(max(bisect_right(firsts, start) - 1, 0), len(pages))):
                stack.append((pages[at], ends[at], height + 1))
            if start:
                entries = [entry for entry in entries if os.fsencode(entry.name) >= start]
            if reads_ahead:
                self.read_ahead(entry for entry in entries if entry.kind == FOLDER)
            yield from entries

    def read_ahead(self, entries: Iterable[Entry]) -> None:
        """Fetch together the nodes of entries that are about to be read. A failure waits."""
        udigs = [e.udig for e in entries if e.is_node and e.udig not in self._ahead][:_AHEAD]
        if self._open_many is None or len(udigs) < 2:
            return
        for udig, blob in zip(udigs, self._open_many(udigs), strict=True):
            if isinstance(blob, Blob) and blob.data is not None and udig not in self._ahead:
                self._ahead[udig] = blob.data
                self._ahead_bytes += blob.size
                while self._ahead_bytes > _AHEAD_BYTES:
                    self._ahead_bytes -= len(self._ahead.pop(next(iter(self._ahead))))

    def _node(self, udig: str) -> bytes:
        if (data := self._ahead.pop(udig, None)) is not None:
            self._ahead_bytes -= len(data)
            return data
        with self._open_blob(udig) as blob:
            return _small(blob)
