"""A root's store in front of a bucket, as the one process that talks to the bucket has it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

from blobio.errors import Refused
from blobio.store.base import Pin
from blobio.tenure import COLLECTABLE, PRIVATE
from blobio.tiers.bucket import Bucket
from blobio.tiers.names.catalog import BucketCatalog
from blobio.tiers.names.collector import Blobs, collect
from blobio.tiers.names.pins import BucketPin
from blobio.tiers.s3.conditional import Registers
from blobio.tiers.s3.upload import Journals
from blobio.tiers.store import WriteBackStore
from blobio.unix.disk import Disk


class BackedStore(WriteBackStore):
    upstream: Bucket

    def __init__(self, data: str, disk: Disk, name: str, bucket: Bucket) -> None:
        super().__init__(data, disk, name, bucket)
        bucket.journals = Journals(self.clean.source.folder, disk)
        bucket.reads_private = self.clean.source.has_spaces
        self.registers = Registers(bucket.s3)
        self._catalog = BucketCatalog(self, bucket, self.registers)

    def catalog(self) -> BucketCatalog:
        return self._catalog

    def pin(self, name: str) -> Pin:
        self.registers.check()
        return _Pin(self, BucketPin(self.upstream.s3, self.registers, name))

    def prune(self, delete: bool, grace: float, record: Callable[[Blobs], None]) -> tuple[int, int]:
        self.registers.check()
        if self.dirty.packs():  # so that what waits here is judged too
            with contextlib.suppress(Refused):
                self.flush()
        count = size = 0
        tenures = (COLLECTABLE, PRIVATE)
        for blobs in collect(
            self.upstream, self.registers, tenures, delete=delete, grace=grace, find=self.find
        ):
            count, size = count + len(blobs), size + sum(each for _, each in blobs)
            if delete and blobs:
                record(blobs)
                self.clean.forget([udig for udig, _ in blobs])
        return count, size


class _Pin(Pin):
    def __init__(self, store: BackedStore, pages: BucketPin) -> None:
        self._store = store
        self._pages = pages

    def add(self, udigs: Sequence[str]) -> None:
        self._pages.add(udigs)

    def hold(self, udigs: Sequence[str], tenure: int) -> list[bool]:
        self.add(udigs)
        store = self._store
        here = [False] * len(udigs) if store.write_through else store.dirty.intact(udigs, tenure)
        held = dict(zip(udigs, here, strict=True))
        rest = [udig for udig, is_held in held.items() if not is_held]
        held.update(zip(rest, store.upstream.intact(rest, tenure), strict=True))
        return [held[udig] for udig in udigs]

    def release(self) -> None:
        self._pages.release()
