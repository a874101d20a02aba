"""The arborist's chore for slots, which counts their space and expires them; and their gauges."""

from __future__ import annotations

import os
import time

from biod.service import log
from blobio.errors import BlobioError, describe
from blobio.slots.storage.share_folder import ShareFolder, indexes_in
from blobio.slots.storage.transaction import Transaction
from blobio.slots.storage.usage import Ledger, count

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from biod.process.context import Context
    from blobio.slots.storage.usage import Usage

_PASS_EVERY = 600.0
_STINT = 0.02  # seconds of work, before the arborist's other chores have their turn


class Upkeep:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._next_pass = 0.0
        self._unvisited: Iterator[str] = iter(())

    def check(self) -> None:
        context, start = self._context, time.monotonic()
        try:
            for index in self._unvisited:
                self._expire(index)
                if time.monotonic() > start + _STINT:
                    return
            if start >= self._next_pass:
                self._next_pass = start + _PASS_EVERY
                if context.config.slot_expire:
                    self._unvisited = indexes_in(context.root.path)
                if context.config.slot_quota:
                    Ledger(context.root).read(0, context.beat)
        except (BlobioError, OSError) as error:
            log.error(f"cannot look after the slots: {describe(error)}")

    def _expire(self, index: str) -> None:
        context = self._context
        with (
            Transaction(context.root) as transaction,
            ShareFolder(context.root, index, writing=True, progress=context.beat) as folder,
        ):
            renewals = [
                container.last_renewal() or os.fstat(folder.files[number]).st_mtime
                for number, container in folder.containers.items()
            ]
            if renewals and max(renewals) < time.time() - context.config.slot_expire:
                for number in folder.containers:
                    transaction.delete(number)
                transaction.commit(folder)
                log.info(f"slot {index} has expired: deleted {len(renewals)} share(s)")


def recent_usage(context: Context) -> Usage:
    if not os.path.isdir(f"{context.root.path}/data/shares"):
        return 0, 0, 0
    try:
        return Ledger(context.root).read(2 * _PASS_EVERY, context.beat)
    except OSError:  # a disk that is full, or mounted read-only
        return count(context.root.path, context.beat)


def gauges(context: Context) -> Iterator[tuple[str, str, list[tuple[str, int]]]]:
    slots, shares, size = recent_usage(context)
    yield "slots", "Slots that have shares here.", [("", slots)]
    yield "slot_shares", "Shares of slots.", [("", shares)]
    yield "slot_bytes", "Space that slots take.", [("", size)]
    if quota := context.config.slot_quota:
        yield "slot_quota_bytes", "The most that slots may take.", [("", quota)]
