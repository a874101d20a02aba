"""The files in data/packs."""

from __future__ import annotations

import os

from blobio.unix.disk import Descriptor, Disk, is_full, names_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    Result = TypeVar("Result")

_RESERVE = 3 << 20  # a step of compaction, and the index's new pages
_RESERVE_STEP = 64 << 10


def pack_path(folder: str, pack: int) -> str:
    return f"{folder}/{pack:08}.pack"


def index_path(folder: str, generation: int) -> str:
    return f"{folder}/index-{generation}.mdb"


def numbered(folder: str, before: str, after: str) -> list[int]:
    names = (name for name in names_in(folder) if name.startswith(before) and name.endswith(after))
    numbers = (name[len(before) : -len(after)] for name in names)
    return sorted(int(text) for text in numbers if text.isascii() and text.isdigit())


def packs_in(folder: str) -> list[int]:
    return numbered(folder, "", ".pack")


def fill_reserve(folder: str, disk: Disk) -> None:
    """Set disk space aside, since removing a blob from a pack begins with a write."""
    with Descriptor(disk.create(f"{folder}/reserve")) as file:
        for offset in range(os.fstat(file.fd).st_size, _RESERVE, _RESERVE_STEP):
            os.posix_fallocate(file.fd, offset, _RESERVE_STEP)


def with_reserve(folder: str, disk: Disk, work: Callable[[], Result]) -> Result:
    """If the disk is too full for some work, do it again with the space that was set aside."""
    try:
        return work()
    except OSError as error:
        if not is_full(error):
            raise
    os.close(disk.create(f"{folder}/reserve", os.O_WRONLY | os.O_TRUNC))
    try:
        return work()
    finally:
        try:
            fill_reserve(folder, disk)
        except OSError:  # it has taken what there was
            pass
