"""What a kind of load is, and one cut of the power under it."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from support.harness import Server, wait_until


class Load:
    """Work on a drive, with a model of what was promised. Each module in loads/ has one, as LOAD.

    An answer that comes once `is_cut` is set promises nothing: real power would have stopped its
    sender. So ask `acknowledged` after each answer, and before the model is changed.
    """

    flags = ()  # for biod
    is_on_server = True  # the drive is the server's, and so --no-sync must lose something

    def __init__(self, drive, folder, dice, extra_flags=()):
        self.drive = drive
        self.folder = folder  # not on the drive
        self.root = (drive.path if self.is_on_server else folder) / "root"
        self.dice = dice
        self.tally = Counter()
        self.is_cut = threading.Event()
        self.server = None
        self._extra_flags = extra_flags

    def actors(self):
        """Return functions of a Random. Each is called over and over, in a thread of its own."""
        raise NotImplementedError

    def losses(self):
        """After the restart, yield a line for each broken promise, and update the model."""
        raise NotImplementedError

    def acknowledged(self, what, count=1):
        if self.is_cut.is_set():
            return False
        self.tally[what] += count
        return True

    def start(self):
        model = self.dice.choice([(), ("--prefork", 4)])
        flags = (*self.flags, *model, *self._extra_flags)
        self.server = Server(self.root, *flags, log=self.folder / "biod.log")

    def stop(self):
        if self.server:
            self.server.kill()

    def cut(self):
        self.drive.cut()
        self.stop()

    def run_one_cut(self):
        """Cut at a random moment once every actor has done something. Return the losses."""
        self.is_cut.clear()
        actors = self.actors()
        unheard = set(range(len(actors)))
        with ThreadPoolExecutor(len(actors)) as pool:
            threads = [
                pool.submit(self._repeat, actor, random.Random(self.dice.random()), index, unheard)
                for index, actor in enumerate(actors)
            ]
            try:
                wait_until(lambda: not unheard or any(t.done() for t in threads), "the load", 120)
                time.sleep(self.dice.random() / 2)  # the random moment
            finally:
                self.is_cut.set()
                self.cut()
        for thread in threads:
            thread.result()
        self.drive.restore_power()
        self.start()
        self.tally["cuts"] += 1
        return list(self.losses())

    def _repeat(self, actor, dice, index, unheard):
        try:
            while not self.is_cut.is_set():
                actor(dice)
                unheard.discard(index)
        except Exception:
            if not self.is_cut.is_set():
                raise
