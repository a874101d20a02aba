"""The differences between two snapshots. A folder that both share is not read."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from blobio.snapshots.format import FOLDER, MAX_DEPTH, Entry, bad
from blobio.snapshots.reader import Snapshot


class Change(NamedTuple):
    path: str
    kind: str  # "added", "removed", "changed", or "metadata" if the content is the same
    old: Entry | None
    new: Entry | None


def diff(old: Snapshot, new: Snapshot) -> Iterator[Change]:
    """Yield the changes in the order of a walk. A folder's time follows from its contents."""
    return _below(old, new, "", old.top, new.top)


def _below(
    old: Snapshot, new: Snapshot, path: str, before: Entry | None, after: Entry | None
) -> Iterator[Change]:
    if kind := _kind_of_change(before, after):
        yield Change(path or ".", kind, before, after)
    if before and after and before.udig == after.udig:
        return
    for pair in _paired(_contents(old, before), _contents(new, after)):
        if pair[0] != pair[1]:
            if path.count("/") + 1 >= MAX_DEPTH:
                raise bad(path[:80], f"its folders are nested more than {MAX_DEPTH} deep")
            name = next(entry.name for entry in pair if entry)
            yield from _below(old, new, f"{path}/{name}" if path else name, *pair)


def _kind_of_change(before: Entry | None, after: Entry | None) -> str:
    if before is None or after is None:
        return "removed" if before else "added"
    if before.kind != after.kind:
        return "changed"
    if before.kind == FOLDER:
        is_same = (before.mode, before.uid, before.gid) == (after.mode, after.uid, after.gid)
        return "" if is_same else "metadata"
    is_same = before.udig == after.udig if before.kind == "file" else before.target == after.target
    return "metadata" if is_same else "changed"


def _contents(snapshot: Snapshot, entry: Entry | None) -> Iterator[Entry]:
    return snapshot.entries(entry) if entry and entry.kind == FOLDER else iter(())


def _paired(
    olds: Iterator[Entry], news: Iterator[Entry]
) -> Iterator[tuple[Entry | None, Entry | None]]:
    old, new = next(olds, None), next(news, None)
    while old or new:
        if old and new and old.name == new.name:
            yield old, new
            old, new = next(olds, None), next(news, None)
        elif new is None or (old and os.fsencode(old.name) < os.fsencode(new.name)):
            yield old, None
            old = next(olds, None)
        else:
            yield None, new
            new = next(news, None)
