"""run/biod.pid. Its lock says whether a server runs; the number in it is only for people."""

from __future__ import annotations

import os
import time

from blobio.blob import Closing
from blobio.errors import RootError
from blobio.unix.disk import Descriptor, Disk, still_names, try_lock

_PATIENCE = 0.5  # a child that was forked as its master died holds the lock for an instant


class PidFile(Closing):
    """Holds the root for one process, or raises RootError."""

    def __init__(self, root: str, disk: Disk) -> None:
        self._path = f"{root}/run/biod.pid"
        deadline = time.monotonic() + _PATIENCE
        while True:
            self._file = Descriptor(disk.create(self._path, os.O_RDONLY))
            if try_lock(self._file.fd) and still_names(self._path, self._file.fd):
                break
            with self._file:
                holder = os.read(self._file.fd, 20).strip().decode("ascii", "replace")
            if time.monotonic() > deadline:
                raise RootError(f"a server is already running on {root} (pid {holder}); stop it")
            time.sleep(0.02)
        try:
            with Descriptor(disk.create(self._path, os.O_WRONLY | os.O_TRUNC)) as file:
                os.write(file.fd, b"%d\n" % os.getpid())
        except OSError:  # a full disk must not stop a start: takes are how it gets emptied
            pass

    def close(self) -> None:
        if self._file.fd >= 0 and still_names(self._path, self._file.fd):
            try:
                os.unlink(self._path)
            except OSError:
                pass
        self._file.close()
