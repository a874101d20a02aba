"""The same load as for blobs, with the small ones in packs that are compacted meanwhile."""

from support.harness import cli

from power.loads.blobs import Blobs


class Packs(Blobs):
    flags = ("--pack",)

    def actors(self):
        return [*super().actors(), self.compact]

    def compact(self, dice):
        cli("compact", "--root", self.root)
        self.acknowledged("compactions")
        self.is_cut.wait(dice.random() / 4)


LOAD = Packs
