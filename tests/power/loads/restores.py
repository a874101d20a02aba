"""Restores of a snapshot, when it is the client's disk that loses power."""

import os

from support.harness import MIB
from support.snapshot_folders import facts, make

from power.load import Load


class Restores(Load):
    flags = ("--no-sync",)  # only its process is killed
    is_on_server = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.source = make(
            self.folder / "source", {"large": self.dice.randbytes(2 * MIB), "l": "x"}
        )
        for n in range(60):
            make(self.source / f"{n % 3}/{n % 5}", {f"file{n}": self.dice.randbytes(n * 50)})
        os.link(self.source / "0/0/file15", self.source / "link")
        self.restores = {}  # for each folder: whether the restore ended

    def actors(self):
        env = {"XDG_CACHE_HOME": self.folder / "cache"}
        self.server.cli("save", self.source, "--as", "n", env=env)
        self.restores = {}
        return [self.restore]

    def cut(self):
        self.stop()
        self.drive.cut()

    def restore(self, dice):
        into = self.drive.path / dice.randbytes(8).hex() / "into"
        self.restores[into] = False
        self.server.cli("restore", "n", into)
        self.restores[into] = self.acknowledged("restores")
        self.is_cut.wait(dice.random() / 3)  # the next one's syncs would cover for this one

    def losses(self):
        for into, has_ended in self.restores.items():
            if not has_ended:  # a partial file would be in the way, and make this fail
                self.server.cli("restore", "n", into)
            if not into.exists() or facts(into) != facts(self.source):
                yield f"lost a part of {into}"


LOAD = Restores
