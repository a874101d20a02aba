"""Slots that are replaced and edited. With a single share, no other can hide a torn one."""

from functools import partial

import blobio.slots
from power.load import Load

SHAPES = [("sdmf", 1, 1, 9000), ("mdmf", 1, 1, 400_000), ("mdmf", 2, 3, 400_000)]


class Slots(Load):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.caps = {}
        self.possible = {}  # for each shape: the acknowledged contents, and any on their way

    def actors(self):
        return [partial(self.write, shape) for shape in SHAPES]

    def write(self, shape, dice):
        form, k, n, size = shape
        new = dice.randbytes(dice.randint(size // 2, size))
        with blobio.slots.connect([self.server.address]) as grid:
            if shape not in self.caps:
                cap = grid.create(new, format=form, k=k, n=n).cap
                if self.acknowledged("slots"):
                    self.caps[shape], self.possible[shape] = cap, [new]
                return
            slot, (old,) = grid.open(self.caps[shape]), self.possible[shape]
            if dice.random() < 0.3 or len(old) > 2 * size:
                self.possible[shape].append(new)
                slot.overwrite(new)
            else:
                offset, patch = dice.randint(0, len(old)), new[: dice.randint(1, size // 3)]
                self.possible[shape].append(old[:offset] + patch + old[offset + len(patch) :])
                slot.edit(offset, patch)
        if self.acknowledged("versions"):
            del self.possible[shape][0]

    def losses(self):
        with blobio.slots.connect([self.server.address]) as grid:
            for shape, cap in list(self.caps.items()):
                slot = grid.open(cap)
                try:
                    found = slot.read()
                except blobio.BlobioError as error:
                    del self.caps[shape]
                    yield f"lost slot {shape}: {error}"
                    continue
                if found not in self.possible[shape]:
                    yield f"lost version of {shape}"
                self.possible[shape] = [found]
                shares = slot.check().shares
                yield from (f"bad share of {shape}: {s.problem}" for s in shares if s.problem)


LOAD = Slots
