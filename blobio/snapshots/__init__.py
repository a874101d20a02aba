"""Folders saved as blobs: what `Client.save`, `Client.restore` and `Client.snapshot` deal in."""

from blobio.snapshots.changes import Change, diff
from blobio.snapshots.format import BadSnapshot, Entry
from blobio.snapshots.reader import Snapshot
from blobio.snapshots.results import Problem, Restored, Saved

__all__ = ["BadSnapshot", "Change", "Entry", "Problem", "Restored", "Saved", "Snapshot", "diff"]
