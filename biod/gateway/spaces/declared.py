"""The spaces that the settings declare: opening one, measuring them, and holding them to size."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator

from biod.process.context import Context
from biod.service import log
from blobio.errors import BlobioError, describe
from blobio.spaces import Space

_TRIM_EVERY = 5.0


def open_space(context: Context, name: str, netflow: str) -> Space:
    table = context.config.space[name]
    return Space(context.root, name, netflow, table["size"], table["evict"], table["append_only"])


def all_spaces(context: Context) -> list[Space]:
    netflow = f"arborist~pid={os.getpid()}"  # others only measure them
    return [open_space(context, name, netflow) for name in sorted(context.config.space)]


def gauges(context: Context) -> Iterator[tuple[str, str, list[tuple[str, int]]]]:
    try:
        rows = [(f'{{space="{s.name}"}}', *s.usage(), s.quota) for s in all_spaces(context)]
    except BlobioError:  # the bucket is down, and the other metrics are wanted all the more
        return
    yield "space_keys", "Keys in a space.", [(label, keys) for label, keys, _, _ in rows]
    yield "space_bytes", "Bytes of a space's values.", [(label, size) for label, _, size, _ in rows]
    yield "space_quota_bytes", "A space's quota.", [(row[0], row[3]) for row in rows if row[3]]


class Trimmer:
    """A put makes its own room. This is for a quota that has been lowered."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._due = 0.0

    def check(self) -> None:
        if time.monotonic() < self._due or self._context.config.read_only:
            return
        self._due = time.monotonic() + _TRIM_EVERY
        for space in all_spaces(self._context):
            try:
                if space.evicts:
                    space.evict(space.quota)
            except (BlobioError, OSError) as error:
                log.error(f"cannot evict from the space {space.name}: {describe(error)}")
