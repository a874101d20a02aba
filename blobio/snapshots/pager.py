"""Writing a list of any length as a tree of nodes, in bounded memory.

Where a node ends depends on its items and not on their positions, so an insertion changes few.
"""

from __future__ import annotations

from collections.abc import Callable
from zlib import crc32

from blobio.nodes import Link, format_node
from blobio.snapshots.format import (
    ENCODING,
    ENTRIES_HEAD,
    ERRORS,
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


_Item = tuple[bytes, bytes, Link, int, int]  # its key, row, link, size and number of entries


class _Level:
    """The node that is being filled, at one height."""

    __slots__ = ("bytes", "is_full", "items")

    def __init__(self) -> None:
        self.items: list[_Item] = []
        self.bytes = 0
        self.is_full = False


class _Pager:
    heads: tuple[bytes, bytes]  # of the lowest nodes, and of those above them

    def __init__(self, store: Store) -> None:
        self._store = store
        self._levels = [_Level()]

    def _item_for(self, page: Page) -> _Item:
        raise NotImplementedError

    def _add(self, item: _Item, height: int = 0) -> None:
        if self._levels[height].is_full:
            self._pass_up(height)
        level = self._levels[height]
        level.items.append(item)
        level.bytes += len(item[1])
        count = len(level.items)
        is_cut = count >= _LEAST and (count == _MOST or not crc32(item[0]) % _ONE_IN)
        level.is_full = is_cut or level.bytes >= _MOST_BYTES

    def _pass_up(self, height: int) -> None:
        if height + 1 == len(self._levels):
            self._levels.append(_Level())
        self._add(self._item_for(self._write(height)), height + 1)
        self._levels[height] = _Level()

    def _write(self, height: int) -> Page:
        if not (items := self._levels[height].items):
            return Page(self._store(format_node([], self.heads[0])), 0, 0, b"")
        keys, rows, links, sizes, entries = zip(*items, strict=True)
        payload = self.heads[height > 0] + b"".join(rows)
        udig = self._store(format_node([link for link in links if link[0]], payload))
        return Page(udig, sum(sizes), sum(entries), keys[0])

    def finish(self) -> Page:
        """Return the node at the top."""
        height = 0
        while height + 1 < len(self._levels):
            self._pass_up(height)
            height += 1
        return self._write(height)


class FolderPager(_Pager):
    heads = ENTRIES_HEAD, PAGES_HEAD

    def add(self, entry: Entry) -> None:
        """Entries come in the order of their names' bytes."""
        key, link = entry.name.encode(ENCODING, ERRORS), (entry.udig, entry.is_node)
        self._add((key, format_entry(entry), link, entry.size, entry.entries + 1))

    def _item_for(self, page: Page) -> _Item:
        return page.first, format_page(page), (page.udig, True), page.size, page.entries


class SpanPager(_Pager):
    heads = SPANS_HEAD, SPANS_HEAD

    def add(self, span: Span) -> None:
        self._add(_span_item(span))

    def _item_for(self, page: Page) -> _Item:
        return _span_item(Span(page.udig, page.size, True))


def _span_item(span: Span) -> _Item:
    return span.udig.encode() or b"z", format_span(span), (span.udig, span.is_node), span.size, 0


def write_top(store: Store, folder: Entry) -> str:
    payload = TOP_HEAD + format_entry(folder._replace(name="."))
    return store(format_node([(folder.udig, True)], payload))
