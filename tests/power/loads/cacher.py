"""The cacher's values, small and large, while it is compacted."""

from functools import partial

from support.harness import MIB, sha

import blobio.cacher
from power.load import Load


class Cacher(Load):
    flags = ("--cacher", "--cacher-hold", 0)

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.possible = {}  # for each key: the acknowledged value's digest, and any on its way

    def actors(self):
        return [
            partial(self.put, "many", keys=3000, batch=200, size=200),
            partial(self.put, "few", keys=20, batch=1, size=4000),
            partial(self.put, "large", keys=3, batch=1, size=MIB),
            self.compact,
        ]

    def put(self, prefix, dice, keys, batch, size):
        values = {
            f"{prefix}/{dice.randrange(keys)}": dice.randbytes(dice.randint(0, size))
            for _ in range(dice.randint(1, batch))
        }
        for key, value in values.items():
            self.possible.setdefault(key, {None}).add(sha(value))
        with blobio.cacher.connect(self.root) as cache:
            cache.put_many(values.items())
        if self.acknowledged("values", len(values)):
            self.possible.update((key, {sha(value)}) for key, value in values.items())

    def compact(self, dice):
        self.is_cut.wait(dice.random() / 4)
        with blobio.cacher.connect(self.root) as cache:
            cache.compact()
        self.acknowledged("compactions")

    def losses(self):
        keys = list(self.possible)
        with blobio.cacher.connect(self.root) as cache:
            for key, value in zip(keys, cache.get_many(keys), strict=True):
                found = None if value is None else sha(value)
                if found not in self.possible[key]:
                    yield f"{'wrong' if found else 'lost'} value of {key}"
                self.possible[key] = {found}


LOAD = Cacher
