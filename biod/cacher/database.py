"""The folder data/cacher: its generations, and the links that say which is in use.

`current` names the generation that is written and looked up. `bcdb_data` names its data file, but
stays with an earlier generation's for as long as a plain client may hold a place in that.
"""

from __future__ import annotations

import os
import shutil

from biod.cacher import uses
from biod.cacher.damage import Restart
from biod.cacher.files import point, target_of
from biod.cacher.generation import DATA, INDEX, Generation
from biod.cacher.index import create_index
from biod.cacher.plain import PlainGate
from blobio.unix.disk import Disk, names_in

_DRAFT = ".part"
_FOLLOWING = f"current/{DATA}"


class Database:
    """The caller holds the folder's lock, and sets `current` with `switch_to` or `resume`."""

    current: Generation

    def __init__(self, folder: str, disk: Disk, hold: float) -> None:
        self.folder = folder
        self.disk = disk
        self.gate = PlainGate(f"{folder}/plain-queries", hold)
        self.unchecked_readers = 0  # connected clients that take places without checksums
        self._plain_link = f"{folder}/{DATA}"
        self._current_link = f"{folder}/current"
        self._held = ""  # the generation that bcdb_data stays with
        if (held := os.path.dirname(target_of(self._plain_link))).isdecimal():
            self._held = held
            self.gate.close()

    def find_current(self) -> str | None:
        """Return the name of the generation to open. Without the link, it is the latest."""
        names = [name for name in names_in(self.folder) if name.isdecimal()]
        if (linked := target_of(self._current_link)) in names:
            return linked
        return max((name for name in names if name != self._held), key=int, default=None)

    def begin_next(self, data_of: str = "") -> Generation:
        """Return a draft, which is not synced until the switch. No number is ever used twice.

        It is empty, but may share the data file of the generation in the folder `data_of`.
        """
        taken = [int(name) for name in names_in(self.folder) if name.isdecimal()]
        number = max(uses.now(), max(taken, default=0) + 1)
        folder = f"{self.folder}/{number}{_DRAFT}"
        self.disk.make_folder(folder)
        if data_of:
            os.link(f"{data_of}/{DATA}", f"{folder}/{DATA}")
        create_index(f"{folder}/{INDEX}", self.disk)
        return Generation(folder, number, Disk(False, self.disk.owner))

    def switch_to(self, draft: Generation, moves_values: bool = False) -> None:
        draft.move_to(f"{self.folder}/{draft.number}", self.disk)
        if moves_values:
            self.gate.close()
            if self.gate.is_held and not self._held:
                point(self._plain_link, f"{self.current.number}/{DATA}")
                self._held = str(self.current.number)
        self.disk.sync_folder(self.folder)
        self.resume(draft)

    def resume(self, generation: Generation) -> None:
        point(self._current_link, str(generation.number))
        self.current = generation
        self.disk.sync_folder(self.folder)
        if not self._held:
            point(self._plain_link, _FOLLOWING)

    def release(self) -> None:
        """Once the plain clients' hold has run out, let them follow to the current generation."""
        if self.gate.is_closed and not (self._held and self.gate.is_held):
            point(self._plain_link, _FOLLOWING)
            held, self._held = self._held, ""
            self.gate.reopen()
            if held not in ("", str(self.current.number)):
                self.remove(held)

    def remove(self, name: str) -> None:
        shutil.rmtree(f"{self.folder}/{name}", ignore_errors=True)

    def remove_all_but(self, kept: object) -> None:
        for name in names_in(self.folder):
            if name.removesuffix(_DRAFT).isdecimal() and name not in (str(kept), self._held):
                self.remove(name)

    def check_files(self) -> None:
        self.current.check_files()
        plain = f"{self._held}/{DATA}" if self._held else _FOLLOWING
        links = target_of(self._current_link), target_of(self._plain_link)
        if links != (str(self.current.number), plain):
            raise Restart(f"a link in {self.folder} has been removed or changed")
