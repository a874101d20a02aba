"""--user: binding as the superuser, and serving as another."""

from __future__ import annotations

import os
import pwd

from blobio.errors import Denied, RootError, describe
from blobio.unix.disk import Disk

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.settings.config import Config

_LOADED_ON_USE = (
    "_queue",
    "blake3",
    "blobio.transport.failover_names",
    "ctypes",
    "difflib",
    "encodings.idna",
    "encodings.utf_16",
    "heapq",
    "locale",
    "syslog",
    "zstandard",
)
_PACKAGES = ("biod", "blobio.records", "blobio.store", "blobio.unix", "blobio.wire")
_NEVER_SERVING = ("biod.__main__", "biod.install")


def _import_everything() -> None:
    """For a user who cannot read the folder that Python or blobio is installed in."""
    import pkgutil
    from importlib import import_module

    ours = [
        module.name
        for package in _PACKAGES
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}.")
        if not module.name.startswith(_NEVER_SERVING)
    ]
    for name in (*ours, *_LOADED_ON_USE):
        try:
            import_module(name)
        except ImportError:  # its extra is not installed
            pass


class Identity:
    def __init__(self, name: str) -> None:
        self._entry = pwd.getpwnam(name)
        self.uid, self.gid = self._entry.pw_uid, self._entry.pw_gid
        self._is_change = self.uid != os.geteuid()
        if self._is_change and os.geteuid() != 0:
            raise Denied(f"only the superuser can become {name}; leave out --user")

    def borrow(self, config: Config) -> None:
        """Act as the user for now, having given it the root if that is new or empty."""
        if not self._is_change:
            return
        root, name = config.root, self._entry.pw_name
        try:
            Disk().make_folders(root)
            if not os.listdir(root):
                os.chown(root, self.uid, self.gid)
        except OSError as error:
            raise RootError(f"cannot use {root} as a root: {describe(error)}") from None
        os.initgroups(name, self.gid)
        os.setegid(self.gid)
        os.seteuid(self.uid)
        if not all(
            os.access(file, os.R_OK, effective_ids=True) for file in (os.__file__, __file__)
        ):
            if config.backing:  # boto3 reads its own files as it works
                raise Denied(f"--backing needs Python and blobio installed where {name} can read")
            os.seteuid(0)
            _import_everything()
            os.seteuid(self.uid)
        if not os.access(root, os.W_OK | os.X_OK, effective_ids=True):
            raise RootError(f"{name} cannot write to {root}; try `chown -R {name}: {root}`")

    def give_back(self) -> None:
        if self._is_change:
            os.seteuid(0)

    def assume(self) -> None:
        """Become the user for good."""
        if self._is_change:
            os.seteuid(0)
            os.setresgid(self.gid, self.gid, self.gid)
            os.setresuid(self.uid, self.uid, self.uid)
