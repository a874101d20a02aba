"""Folders saved as blobs. `Client.save`, `Client.restore` and `Client.snapshot` return these."""

from blobio.snapshots.format import BadSnapshot, Entry
from blobio.snapshots.reader import Snapshot

__all__ = ["BadSnapshot", "Entry", "Snapshot"]
