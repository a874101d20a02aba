"""Saving and restoring beside restic and borg, and a folder of very many files.

The folder that is saved is in the page cache. restic also encrypts; borg, like us, does not.
"""

import contextlib
import os
import random
import shutil
import sysconfig
import threading
import time
from functools import partial
from pathlib import Path

import psutil
from support.harness import BLOBIO, MIB, peak_memory, run, run_measured

from bench.rig import program, random_blobs, timed

AUTO = ("--prefork", "auto")
LONG = {"timeout": 3600}


class Tool:
    """A new repository, with caches of its own."""

    def __init__(self, rig):
        self.home = rig.new_folder("tool")
        self.repository = self.home / "repository"
        self.env = {"HOME": self.home, "XDG_CACHE_HOME": self.home / "cache"}

    def run(self, *command, **options):
        return run(*command, env=self.env, **LONG, **options)

    def space(self):
        os.sync()
        return sum(path.stat().st_size for path in self.repository.rglob("*") if path.is_file())


class Blobio(Tool):
    def __init__(self, rig):
        super().__init__(rig)
        self.server = rig.biod(*AUTO, root=self.repository)
        self.repository /= "data"  # the records of requests are no part of what is stored
        self.env["BLOBIO_SERVICE"] = self.server.address

    def space(self):
        self.server.stop()  # which empties the catalog's journal
        size = super().space()
        self.server.start()
        return size

    def save(self, folder):
        self.run(BLOBIO, "save", folder, "--as", "bench")

    def restore(self, into):
        self.run(BLOBIO, "restore", "bench", into)


class Restic(Tool):
    def __init__(self, rig):
        super().__init__(rig)
        self.env |= {"RESTIC_REPOSITORY": self.repository, "RESTIC_PASSWORD": "bench"}
        self.run(program("restic"), "init")

    def save(self, folder):
        self.run("restic", "backup", "--quiet", folder)

    def restore(self, into):
        self.run("restic", "restore", "--quiet", "latest", "--target", into)


class Borg(Tool):
    def __init__(self, rig):
        super().__init__(rig)
        self.env |= {"BORG_REPO": self.repository, "BORG_BASE_DIR": self.home}
        self.run(program("borg"), "init", "--encryption", "none")
        self.archives = 0

    def save(self, folder):
        self.archives += 1
        self.run("borg", "create", "--compression", "zstd,3", f"::{self.archives}", folder)

    def restore(self, into):
        self.run("borg", "extract", f"::{self.archives}", cwd=into)


TOOLS = {"blobio": Blobio, "restic": Restic, "borg": Borg}


def synced(work, *arguments):
    """Return the seconds until the work is on the disk."""
    os.sync()
    return timed(lambda: (work(*arguments), os.sync()))


def snapshots(rig):
    library, tools = sysconfig.get_path("stdlib"), {}
    for path in Path(library).rglob("*"):
        if path.is_file():
            path.read_bytes()

    def first_save(name):
        tools[name] = TOOLS[name](rig)
        return synced(tools[name].save, library)

    def restore(name):
        return synced(tools[name].restore, rig.new_folder("restored"))

    def race(title, unit, measure, rounds=None):
        rounds = rounds or max(1, rig.options.rounds // 3)  # one takes about a minute
        return rig.race(title, unit, {name: partial(measure, name) for name in TOOLS}, rounds)

    print(f"\n{library}, warm. restic also encrypts; blobio and borg do not.")
    race("first save", "s", first_save).compare("restic", "blobio", at_least=2)
    space = race("space", "MiB", lambda name: tools[name].space() / MIB, 1)
    space.compare("blobio", "restic", at_most=1.15)
    again = race("save with nothing changed", "s", lambda name: synced(tools[name].save, library))
    again.compare("restic", "blobio", at_least=3)
    race("restore, synced", "s", restore).compare("restic", "blobio", at_least=1.2)

    folder, data = rig.new_folder("large"), os.urandom(200_000_000)
    (folder / "file").write_bytes(data)
    for tool in tools.values():
        tool.save(folder)
    before = {name: tool.space() for name, tool in tools.items()}
    (folder / "file").write_bytes(data[:99_999_999] + b"12345" + data[99_999_999:])

    def growth(name):
        tools[name].save(folder)
        return (tools[name].space() - before[name]) / MIB

    (cost,) = race("5 bytes inserted into 200 MB", "MiB", growth, 1).figures["blobio"]
    print(f"  -> target 2 MiB or less: {verdict(cost <= 2)}")


def verdict(is_met):
    return "met" if is_met else "MISSED"


def many_files(rig, count):
    """Half lie in folders of 500, and half in one."""
    folder, dice = rig.new_folder("files"), random.Random(count)
    for number in range(count):
        if number % 500 == 0:
            (below := folder / str(min(number, count // 2))).mkdir(exist_ok=True)
        (below / f"file-{number}").write_bytes(dice.randbytes(100))
    return folder


@contextlib.contextmanager
def private_memory(server):
    """Sample what the server's processes hold beside their mapped files, which are mostly cache."""
    samples, done = [0], threading.Event()

    def sample():
        while not done.wait(0.2):
            with contextlib.suppress(psutil.Error):
                infos = [child.memory_info() for child in server.children()]
                samples.append(max(info.rss - info.shared for info in infos))

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def life_cycle(rig, count):
    """Return the seconds of each step, and the most memory that any process took."""
    tool, folder, seconds, peaks = Blobio(rig), many_files(rig, count), {}, {}
    steps = {
        "save": ("save", folder, "--as", "n", "--json"),
        "save again": ("save", folder, "--as", "n", "--json"),
        "restore": ("restore", "n", rig.new_folder("restored"), "--json"),
        "forget": ("forget", "n"),
        "prune": ("prune", "--delete"),
    }
    print(f"\n{count:,} files")
    for step, arguments in steps.items():
        os.sync()
        start, quiet = time.perf_counter(), ("/bin/sh", "-c", 'exec "$@" 2>/dev/null', "sh")
        with private_memory(tool.server) as samples:
            peaks[step], _ = run_measured(*quiet, BLOBIO, *arguments, env=tool.env, **LONG)
        seconds[step] = time.perf_counter() - start
        server = max(peak_memory(child.pid) for child in tool.server.children())
        memory = f"client {peaks[step] / MIB:.0f} MiB, server so far {server / MIB:.0f} MiB"
        memory += f" ({max(samples) / MIB:.0f} MiB private)"
        print(f"  {step:<30}{seconds[step]:>12.2f} s   {memory}", flush=True)
        peaks["server"] = server
    return seconds, max(peaks.values())


def snapshot_scale(rig):
    count = rig.options.files
    (few, _), (many, peak) = life_cycle(rig, count // 10), life_cycle(rig, count)
    for step in ("save", "restore", "prune"):
        ratio = many[step] / few[step]
        print(f"  -> {step} takes {ratio:.1f}x as long  target 12x or less: {verdict(ratio <= 12)}")
    print(f"  -> no process above 128 MiB: {verdict(peak <= 128 * MIB)}")


def pruning(rig):
    tool, folder = Blobio(rig), many_files(rig, rig.options.files)
    tool.save(folder)
    shutil.rmtree(folder)
    tool.run(BLOBIO, "forget", "bench")
    os.sync()
    with tool.server.connect() as client:
        udigs, done = client.put_many(random_blobs(100, 4096)), threading.Event()

        def rates(work):
            """Gets and puts take turns of 50 ms, for as long as the work lasts."""
            calls = {
                "gets": lambda: client.get(random.choice(udigs)),
                "puts": lambda: client.put(os.urandom(4096)),
            }
            counts, seconds = dict.fromkeys(calls, 0), dict.fromkeys(calls, 0)
            done.clear()
            threading.Thread(target=lambda: (work(), done.set()), daemon=True).start()
            while not done.is_set():
                for name, call in calls.items():
                    start = time.perf_counter()
                    while (elapsed := time.perf_counter() - start) < 0.05:
                        call()
                        counts[name] += 1
                    seconds[name] += elapsed
            return {name: counts[name] / seconds[name] for name in calls}

        usual = rates(partial(time.sleep, 3))
        during = rates(partial(tool.run, BLOBIO, "prune", "--delete", status=None))
    assert tool.run(BLOBIO, "prune").stdout.startswith(b"would remove 0 ")
    print("\n4 KiB requests of one client, during a prune")
    for name, rate in usual.items():
        ratio = during[name] / rate
        print(f"  {name}: {rate:,.0f}/s usually, and {during[name]:,.0f}/s during it")
        print(f"  -> {ratio:.2f}x  target 0.5x or more: {verdict(ratio >= 0.5)}")


SUITES = (snapshots, snapshot_scale, pruning)
