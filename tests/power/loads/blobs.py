"""Puts of every size and kind, takes, and wraps."""

import time

from support.harness import MIB, cli, wait_until

from power.load import Load


class Blobs(Load):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.kept, self.taken, self.wraps = set(), set(), set()

    def actors(self):
        shared = self.dice.randbytes(40)

        def twin(_):
            """Two of these race with the same bytes, so that one relies on the other's file."""
            self._promise("twin puts", [self.server.put(shared + b"%d" % (time.monotonic() * 40))])

        return [self.put, self.put_many, self.put_large, self.put_and_take, self.wrap, twin, twin]

    def _promise(self, what, udigs):
        if self.acknowledged(what, len(udigs)):
            self.kept.update(udigs)

    def put(self, dice):
        self._promise("puts", [self.server.put(dice.randbytes(dice.choice([20, 5000, 70_000])))])

    def put_many(self, dice):
        blobs = [dice.randbytes(dice.randint(20, 6000)) for _ in range(dice.randint(2, 60))]
        with self.server.connect(algorithm="sha") as client:
            self._promise("pipelined puts", client.put_many(blobs))

    def put_large(self, dice):
        self._promise("large puts", [self.server.put(dice.randbytes(dice.randint(MIB, 3 * MIB)))])
        self.is_cut.wait(0.2)  # or they would fill the drive

    def put_and_take(self, dice):
        udig = self.server.put(blob := dice.randbytes(50))
        assert self.server.take(blob) == b"ok\n"
        if self.acknowledged("takes"):
            self.taken.add(udig)

    def wrap(self, dice):
        with self.server.connect() as client:
            udig = client.wrap()
            if self.acknowledged("wraps"):
                self.wraps.add(udig)
            if dice.random() < 0.3:
                client.roll(udig)
        self.is_cut.wait(dice.random() / 5)

    def losses(self):
        if (checked := cli("fsck", "--root", self.root, status=None)).returncode:
            yield f"partial blobs: {(checked.stdout + checked.stderr).decode()}"
        with self.server.connect() as client:
            held = {udig for udig, _ in client.listing()}
            yield from (f"lost blob {udig}" for udig in self.kept - held)
            yield from (f"taken blob is back: {udig}" for udig in self.taken & held)
            self.kept &= held
            newest = client.wrap()
        chain = self.server.cli("brr", "export", "--chain", newest, status=None)
        if chain.returncode:
            yield f"broken chain: {chain.stderr.decode()}"
        yield from (f"lost wrap {udig}" for udig in self.wraps if udig.encode() not in chain.stdout)
        wait_until(lambda: not self.server.scratch(), "the sweep of data/tmp")


LOAD = Blobs
