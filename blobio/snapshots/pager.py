"""Writing a list of any length as a tree of nodes, in bounded memory.

Where a node ends depends on its items and not on their positions, so an insertion changes few.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

from blobio.nodes import Link, format_node
from blobio.snapshots.format import (
    ENTRIES_HEAD,
    PAGES_HEAD,
    SPANS_HEAD,
    TOP_HEAD,
    Entry,
    Page,
    Span,
    format_entry,
    format_page,
    format_span,
)

Store = Callable[[bytes], str]  # keeps a blob, and returns its udig

_LEAST, _ONE_IN, _MOST, _MOST_BYTES = 16, 256, 2048, 256 << 10


class _Item(NamedTuple):
    key: bytes
    row: bytes
    link: Link
    size: int
    entries: int


class _Pager:
    heads: tuple[bytes, bytes]  # of the lowest nodes, and of those above them

    def __init__(self, store: Store) -> None:
        self._store = store
        self._levels: list[list[_Item]] = []
        self._bytes: list[int] = []

    def _item_for(self, page: Page) -> _Item:
        raise NotImplementedError

    def _add(self, item: _Item, level: int = 0) -> None:
        if level == len(self._levels):
            self._levels.append([])
            self._bytes.append(0)
        items = self._levels[level]
        if (
            len(items) >= _MOST
            or (len(items) >= _LEAST and not crc32(items[-1].key) % _ONE_IN)
            or self._bytes[level] >= _MOST_BYTES
        ):
            self._add(self._item_for(self._write(level)), level + 1)
        items.append(item)
        self._bytes[level] += len(item.row)

    def _write(self, level: int) -> Page:
        items = self._levels[level]
        payload = self.heads[level > 0] + b"".join([item.row for item in items])
        page = Page(
            self._store(format_node([item.link for item in items if item.link[0]], payload)),
            sum([item.size for item in items]),
            sum([item.entries for item in items]),
            items[0].key if items else b"",
        )
        items.clear()
        self._bytes[level] = 0
        return page

    def finish(self) -> Page:
        """Return the node at the top."""
        if not self._levels:
            self._levels, self._bytes = [[]], [0]
        level = 0
        while level + 1 < len(self._levels):
            self._add(self._item_for(self._write(level)), level + 1)
            level += 1
        return self._write(level)


class FolderPager(_Pager):
    heads = ENTRIES_HEAD, PAGES_HEAD

    def add(self, entry: Entry) -> None:
        """Entries come in the order of their names' bytes."""
        key, link = os.fsencode(entry.name), (entry.udig, entry.is_node)
        self._add(_Item(key, format_entry(entry), link, entry.size, entry.entries + 1))

    def _item_for(self, page: Page) -> _Item:
        return _Item(page.first, format_page(page), (page.udig, True), page.size, page.entries)


class SpanPager(_Pager):
    heads = SPANS_HEAD, SPANS_HEAD

    def add(self, span: Span) -> None:
        self._add(_span_item(span))

    def _item_for(self, page: Page) -> _Item:
        return _span_item(Span(page.udig, page.size, True))


def _span_item(span: Span) -> _Item:
    key = span.udig.encode() or b"z"
    return _Item(key, format_span(span), (span.udig, span.is_node), span.size, 0)


def write_top(store: Store, folder: Entry) -> str:
    payload = TOP_HEAD + format_entry(folder._replace(name="."))
    return store(format_node([(folder.udig, True)], payload))
