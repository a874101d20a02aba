"""Keeping the head of a root's audit chain in its bucket, as the name audit/IDENTITY."""

from __future__ import annotations

import threading

from biod.service import log
from blobio.errors import Refused, Unsupported
from blobio.records.format import MAX_RECORD
from blobio.root import Root
from blobio.tiers.audit import HEADS
from blobio.tiers.identity import identity_of
from blobio.tiers.store import TieredStore
from blobio.udig import is_valid


class AuditHead:
    def __init__(self, root: Root, store: TieredStore) -> None:
        self._root = root
        self._store = store
        self._lock = threading.Lock()
        self._settled = ""

    def publish(self) -> None:
        """Name the newest wrap set, once it and its logs have been uploaded."""
        with self._lock:
            head = self._newest_set()
            if head in ("", self._settled):
                return
            if any(self._store.dirty.sizes([head, *filter(is_valid, self._root.wraps.unrolled())])):
                return
            try:
                self._set(HEADS + identity_of(self._root), head)
            except Refused as error:
                report = log.warning if isinstance(error, Unsupported) else log.error
                report(f"the head of the audit chain, {head}, is not in the bucket: {error}")
            self._settled = head

    def _set(self, name: str, head: str) -> None:
        """Each set leads to the earlier ones, so the name needs no history."""
        catalog = self._store.catalog()
        (current,) = catalog.latest([name])
        if current is None or current.udig != head:
            catalog.set(name, head, current.udig if current else "")
            catalog.forget(name, [each.number for each in catalog.versions(name)][:-1])

    def _newest_set(self) -> str:
        """The live log begins with the record of the last wrap."""
        try:
            with open(self._root.log.path, "rb") as file:
                fields = file.readline(MAX_RECORD + 1).decode("latin-1").split("\t")
        except FileNotFoundError:
            return ""
        is_wrap = len(fields) > 4 and (fields[2], fields[4]) == ("wrap", "ok")
        return fields[3] if is_wrap and is_valid(fields[3]) else ""
