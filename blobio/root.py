"""A root: the folder that holds a store and its records, and the version of their format."""

from __future__ import annotations

import os

from blobio.errors import EBUSY, EPERM, RootError, describe, refusal
from blobio.records.live import LiveLog
from blobio.records.wraps import Wraps
from blobio.store.layout import Layout
from blobio.store.space import FreeSpace
from blobio.store.tree import TreeStore
from blobio.unix.disk import Disk

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.store.base import Claim, Store

FORMAT_VERSION = 1
_FOLDERS = ("data/tmp", "spool/wrap", "run", "etc")


def default_root() -> str:
    if root := os.environ.get("BLOBIO_ROOT"):
        return root
    return os.path.join(
        os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "blobio"
    )


def require_root(path: str) -> str:
    """Return the absolute path of a root that exists. A typo must not make a new one."""
    if not os.path.isdir(os.path.join(path, "data")):
        raise RootError(f"{path} is not a root: it has no data folder; name one with --root")
    return os.path.abspath(path)


class Root:
    """Opening a root creates what it lacks."""

    def __init__(self, path: str, sync: bool = True) -> None:
        self.path = path = os.path.abspath(path)
        try:
            has_format = self._check_format()
            self.disk = Disk(sync, self._foreign_owner())
            self._complete(has_format)
        except OSError as error:
            raise RootError(f"cannot use {path} as a root: {describe(error)}") from None
        self.tree = TreeStore(Layout(f"{path}/data"), self.disk)
        self.store: Store = self.tree
        self.log = LiveLog(path, self.disk)
        self.wraps = Wraps(self.log, self.tree)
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

    def _check_format(self) -> bool:
        try:
            with open(f"{self.path}/data/format", "rb") as file:
                text = file.read(64).strip()
        except FileNotFoundError:
            return False
        if not text.isdigit() or int(text) < 1:
            raise RootError(f"{self.path}/data/format should hold a version number, not {text!r}")
        if int(text) > FORMAT_VERSION:
            raise RootError(
                f"{self.path} has format version {int(text)}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade blobio"
            )
        return True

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
                self.disk.write_file(f"{self.path}/data/format", b"%d\n" % FORMAT_VERSION)
        except OSError:
            if not os.path.isdir(f"{self.path}/data"):  # else it can still be read
                raise
