"""Snapshots made by hand, in memory."""

import os

from blobio.blob import Blob
from blobio.errors import not_found
from blobio.snapshots import Entry, Snapshot
from blobio.snapshots.format import Span
from blobio.snapshots.pager import FolderPager, SpanPager, write_top
from support.harness import sha256


class Blobs(dict):
    """In a tree, a dict is a folder, bytes a file, a list its chunks and holes, and text a link."""

    def store(self, data):
        self[sha256(data)] = data
        return sha256(data)

    def open(self, udig):
        if udig not in self:
            raise not_found(udig)
        return Blob(udig, len(self[udig]), self[udig])

    def entry(self, name, value):
        blank = Entry(name, "file", 0o644, os.getuid(), os.getgid(), 10**18, 0)
        if isinstance(value, Entry):
            return value._replace(name=name)
        if isinstance(value, str):
            return blank._replace(kind="symlink", mode=0o777, target=value)
        if isinstance(value, bytes):
            return blank._replace(size=len(value), udig=self.store(value) if value else "")
        if isinstance(value, list):
            pager = SpanPager(self.store)
            for part in value:
                pager.add(
                    Span("", part) if isinstance(part, int) else Span(self.store(part), len(part))
                )
        else:
            pager, blank = FolderPager(self.store), blank._replace(kind="folder", mode=0o755)
            for below in sorted(value, key=os.fsencode):
                pager.add(self.entry(below, value[below]))
        page = pager.finish()
        return blank._replace(size=page.size, entries=page.entries, udig=page.udig, is_node=True)

    def snapshot(self, tree):
        return Snapshot(write_top(self.store, self.entry(".", tree)), self.open)
