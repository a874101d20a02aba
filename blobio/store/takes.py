"""A take marks its blob with a file in data/tmp. A put removes that mark, and so voids the take.

Whoever adds a blob or relies on one voids its takes, and a take looks for its mark, under the lock
of the place where the blob lies.
"""

from __future__ import annotations

import fcntl
import os

from blobio.unix.disk import Descriptor, names_in, remove, still_names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from blobio.store.scratch import Scratch

_LIST_FROM = 16  # for this many udigs, one listing of the folder costs less than a look for each


class TakeMarks:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._stem = f"{scratch.folder}/take-"

    def void(self, udigs: Sequence[str]) -> None:
        if len(udigs) >= _LIST_FROM:
            marked = {name[5:] for name in names_in(self._scratch.folder) if name[:5] == "take-"}
            udigs = [udig for udig in udigs if udig in marked] if marked else ()
        for udig in udigs:
            if os.access(self._stem + udig, os.F_OK):
                remove(self._stem + udig)

    def place(self, udig: str) -> TakeMark:
        return TakeMark(self._scratch, self._stem + udig)


class TakeMark(Descriptor):
    __slots__ = ("_path", "_scratch")

    def __init__(self, scratch: Scratch, path: str) -> None:
        super().__init__(scratch.hold(path, os.O_RDONLY, fcntl.LOCK_SH))
        self._scratch = scratch
        self._path = path

    def stands(self) -> bool:
        return still_names(self._path, self.fd)

    def close(self) -> None:
        if self.fd >= 0:
            super().close()
            try:
                self._scratch.remove_if_free(self._path)
            except OSError:  # a sweep will have it
                pass
