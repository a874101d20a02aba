"""A root: the folder that holds a store and its records, and the version of their format."""

from __future__ import annotations

import os
import time

from blobio.errors import EBUSY, EPERM, RootError, describe, refusal
from blobio.records.format import format_record
from blobio.records.live import LiveLog
from blobio.records.wraps import Wraps
from blobio.store import version
from blobio.store.layout import Layout
from blobio.store.local import LocalStore
from blobio.store.space import FreeSpace
from blobio.tenure import DEFAULT_GRACE
from blobio.udig import ALGORITHMS
from blobio.unix.disk import Disk

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.store.base import Blobs, Claim, Store

_FOLDERS = ("data/tmp", "spool/wrap", "run", "etc")


def default_root() -> str:
    if root := os.environ.get("BLOBIO_ROOT"):
        return root
    return os.path.join(
        os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "blobio"
    )


def is_root(path: str) -> bool:
    """A user's own folder may have a data folder too. Those of the C servers have no format."""
    signs = ("format", "sha_fs", "sha", "sha256", *(f"fs_{name}" for name in ALGORITHMS))
    return any(os.path.exists(f"{path}/data/{sign}") for sign in signs)


def require_root(path: str) -> str:
    """Return the absolute path of a root that exists. A typo must not make a new one."""
    if not is_root(path):
        raise RootError(f"{path} is not a root: no blob was ever stored there; check the path")
    return os.path.abspath(path)


class Root:
    """Opening a root creates what it lacks, unless `create` is off."""

    def __init__(self, path: str, sync: bool = True, create: bool = True) -> None:
        self.path = path = os.path.abspath(path)
        try:
            has_format = bool(version.read_version(f"{path}/data"))
            self.disk = Disk(sync, self._foreign_owner())
            if create:
                self._complete(has_format)
        except OSError as error:
            raise RootError(f"cannot use {path} as a root: {describe(error)}") from None
        self.local = LocalStore(Layout(f"{path}/data"), self.disk)
        self.tree = self.local.tree
        self.store: Store = self.local
        self.log = LiveLog(path, self.disk)
        self.wraps = Wraps(self.log, self.local)
        self.space = FreeSpace(f"{path}/data")
        self.retains = False

    def use_store(self, store: Store) -> None:
        """Serve from another store. Wraps still write to this disk, which is never down."""
        self.store = self.wraps.sets = store

    def claim(self, udig: str) -> Claim:
        """Begin a take."""
        if self.retains:
            raise refusal(EPERM, "this server retains every blob, and so refuses take")
        if self.wraps.is_unrolled(udig):
            raise refusal(EBUSY, f"{udig} is a wrapped log; roll its set before taking it")
        return self.store.claim(udig)

    def prune(self, delete: bool, grace: float, netflow: str) -> tuple[int, int]:
        if self.retains:
            raise refusal(EPERM, "this server retains every blob, and so refuses prune")
        return self.store.prune(delete, grace, lambda blobs: self.record_takes(blobs, netflow))

    def collect(self, blobs: Blobs, netflow: str) -> None:
        """Free at once the blobs of names that have just gone, unless something needs them."""
        if not self.retains:
            self.store.collect(blobs, DEFAULT_GRACE, lambda gone: self.record_takes(gone, netflow))

    def record_takes(self, blobs: Blobs, netflow: str) -> None:
        now = time.time_ns()
        records = (
            format_record(now, netflow, "take", udig, "ok,ok,ok", size, 0) for udig, size in blobs
        )
        self.log.append("".join(records).encode())

    def _foreign_owner(self) -> tuple[int, int] | None:
        if os.geteuid() == 0:
            for path in (f"{self.path}/data", self.path):
                if os.path.isdir(path):
                    status = os.stat(path)
                    return (status.st_uid, status.st_gid) if status.st_uid else None
        return None

    def _complete(self, has_format: bool) -> None:
        try:
            for folder in _FOLDERS:
                self.disk.make_folders(f"{self.path}/{folder}")
            if not has_format:
                version.write_version(f"{self.path}/data", self.disk, version.FIRST)
        except OSError:
            if not os.path.isdir(f"{self.path}/data"):  # else it can still be read
                raise
