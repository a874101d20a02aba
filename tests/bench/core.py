"""The plain server and the client, beside nginx and bio4d."""

import contextlib
import os
import sys
from functools import partial

import psutil
from releases.installs import last_release
from support.harness import BLOBIO, MIB, blob_file, peak_memory, run, sha

from bench.rig import random_blobs, timed
from blobio.unix.parallel import cores

SMALL, CLIENTS, LARGE = 4096, 8, 256 * MIB
POOL = ("--prefork", "auto")


def _put_rate(rig, address, count):
    return count / rig.replay(address, "put", random_blobs(count, SMALL), CLIENTS)


def get_rate(rig, address, blobs):
    return len(blobs) / rig.replay(address, "get", blobs, CLIENTS)


def _framed_rate(server, work, count):
    with server.connect(algorithm="sha") as blobs:
        os.sync()
        return count / timed(lambda: work(blobs))


def small(rig):
    """4 KiB gets and puts."""
    pool = rig.biod(*POOL)
    addresses = rig.peers() | {"pre-fork": pool.address, "fork per request": rig.biod().address}
    for name, flags in (("last release, pre-fork", POOL), ("last release, fork", ())):
        old = rig.enter_context(last_release().serve(rig.new_folder("root"), *flags))
        addresses[name] = old.address
    addresses["pre-fork, one for each core"] = rig.biod("--prefork", cores()).address
    blobs = random_blobs(3000, SMALL)
    for address in addresses.values():
        rig.replay(address, "put", blobs, CLIENTS)
    udigs = [sha(blob) for blob in blobs] * 5

    def get_framed(client):
        assert list(client.get_many(udigs)) == blobs * 5

    contenders = {name: partial(get_rate, rig, place, blobs) for name, place in addresses.items()}
    contenders["framed, Python client"] = lambda: _framed_rate(pool, get_framed, len(udigs))
    race = rig.race("4 KiB get", "/s", contenders)
    race.compare("pre-fork", "bio4d", 3)
    race.compare("pre-fork", "nginx", 0.9)
    race.compare("pre-fork, one for each core", "nginx")
    race.compare("fork per request", "bio4d", 0.27)
    race.compare("pre-fork", "last release, pre-fork")
    race.compare("fork per request", "last release, fork")
    race.compare("framed, Python client", "bio4d", 10)

    def put_framed():
        new = random_blobs(6000, SMALL)
        return _framed_rate(pool, lambda client: client.put_many(new), len(new))

    del addresses["pre-fork, one for each core"]
    addresses["pre-fork, --no-sync"] = rig.biod(*POOL, "--no-sync").address
    rig.replay(addresses["pre-fork, --no-sync"], "put", blobs, CLIENTS)
    contenders = {name: partial(_put_rate, rig, place, 2000) for name, place in addresses.items()}
    race = rig.race("4 KiB put", "/s", contenders | {"framed, Python client": put_framed})
    race.compare("pre-fork", "bio4d", 1)
    race.compare("pre-fork", "nginx", 0.4)
    race.compare("pre-fork, --no-sync", "bio4d", 3)
    race.compare("fork per request", "bio4d", 0.27)
    race.compare("pre-fork", "last release, pre-fork")
    race.compare("fork per request", "last release, fork")
    race.compare("framed, Python client", "bio4d", 3)


def large(rig):
    """256 MiB gets and puts."""
    pool = rig.biod(*POOL)
    addresses = rig.peers() | {"biod": pool.address}
    blob = os.urandom(LARGE)

    def speed(address, verb):
        data = blob if verb == "get" else os.urandom(8) + blob[8:]
        return LARGE / 1e6 / rig.replay(address, verb, [data], 1)

    def plain_write():
        def write():
            with (rig.new_folder("plain") / "file").open("wb", buffering=0) as file:
                for offset in range(0, LARGE, MIB):
                    file.write(memoryview(blob)[offset : offset + MIB])
                os.fsync(file.fileno())

        os.sync()
        return LARGE / 1e6 / timed(write)

    contenders = {name: partial(speed, place, "put") for name, place in addresses.items()}
    race = rig.race("256 MiB put", "MB/s", contenders | {"plain synced write": plain_write})
    race.compare("biod", "bio4d", 1.3)
    race.compare("biod", "plain synced write", 0.85)

    def first_get(address):
        data = os.urandom(8) + blob[8:]
        rig.replay(address, "put", [data], 1)
        return LARGE / 1e6 / rig.replay(address, "get", [data], 1)

    contenders = {name: partial(first_get, place) for name, place in addresses.items()}
    rig.race("256 MiB get, the first after its put", "MB/s", contenders).compare("biod", "bio4d", 2)

    addresses["biod --trust-fs"] = rig.biod(*POOL, "--trust-fs").address
    for address in addresses.values():
        rig.replay(address, "put", [blob], 1)
        rig.replay(address, "get", [blob], 1)  # so that every contender reads from the page cache
    contenders = {name: partial(speed, place, "get") for name, place in addresses.items()}
    race = rig.race("256 MiB get", "MB/s", contenders)
    race.compare("biod", "bio4d", 2.5)
    race.compare("biod --trust-fs", "nginx", 0.9)
    largest = max(peak_memory(process.pid) for process in pool.children())
    print(f"  largest server process: {largest / MIB:.0f} MiB at its peak (limit 64)")


def crowd(rig):
    """How long a get waits behind idle connections, and behind stalled transfers."""
    for name, flags in (("a fork per request", ()), ("pre-fork", POOL)):
        server = rig.biod(*flags)
        udig, big = server.put(b"x"), server.put(bytes(32 * MIB))

        def delay(openings, server=server, udig=udig):
            with contextlib.ExitStack() as stack:
                for opening in openings:
                    stack.enter_context(server.begin()).sendall(opening)
                return timed(lambda: server.get(udig)) * 1000

        crowds = {
            "500 silent": [b""] * 500,
            "500 with half a line": [b"get sha:"] * 500,
            "16 stalled transfers": [f"get {big}\n".encode(), f"put {sha(b'y')}\n".encode()] * 8,
        }
        race = rig.race(
            f"a get behind others, {name}", "ms", {k: partial(delay, v) for k, v in crowds.items()}
        )
        worst = max(map(max, race.figures.values()))
        print(
            f"  -> worst {worst:.0f} ms  target under 1,000: {'met' if worst < 1000 else 'MISSED'}"
        )


def startup(rig):
    """The whole `blobio get` command."""
    server = rig.biod(*POOL)
    get = (BLOBIO, "get", server.put(b"hello, world\n"), "--service", server.address)

    def milliseconds(*command):
        def spawn():
            quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
            pid = os.posix_spawn(command[0], command, os.environ, file_actions=quiet)
            assert os.waitpid(pid, 0)[1] == 0

        return timed(spawn) * 1000

    run(sys.executable, "-m", "compileall", "-q", os.path.dirname(sys.modules["blobio"].__file__))
    contenders = {
        "python -c pass": partial(milliseconds, sys.executable, "-c", "pass"),
        "blobio get": partial(milliseconds, *get),
        "last release": partial(milliseconds, str(last_release().bin / "blobio"), *get[1:]),
    }
    race = rig.race("a whole command", "ms", contenders, rounds=60)
    race.compare("blobio get", "python -c pass", at_most=3)
    race.compare("blobio get", "last release")


def _fill(root, count):
    """Write 64-byte blobs straight into the tree, and return 3,000 from all over it."""
    for prefix in range(256):
        (root / f"data/sha/{prefix:02x}").mkdir(parents=True)
    for number in range(count):
        blob = b"%064d" % number
        blob_file(root, sha(blob)).write_bytes(blob)
    return [b"%064d" % (index * count // 3000) for index in range(3000)]


def scale(rig):
    """A store of a million blobs against one of ten thousand."""
    many, few = f"{rig.options.blobs:,} blobs", "10,000 blobs"
    servers, samples = {}, {}
    for name, count in ((few, 10_000), (many, rig.options.blobs)):
        root = rig.new_folder("root")
        samples[name] = _fill(root, count)
        servers[name] = rig.biod(*POOL, root=root)

    def restart(server):
        server.stop()
        return timed(server.start) * 1000

    def memory(server):
        return psutil.Process(server.pid).memory_info().rss / MIB

    for title, unit, measure, target in (
        ("get", "/s", lambda n: get_rate(rig, servers[n].address, samples[n]), {"at_least": 0.67}),
        ("put", "/s", lambda n: _put_rate(rig, servers[n].address, 2000), {"at_least": 0.67}),
        ("start-up", "ms", lambda n: restart(servers[n]), {"at_most": 1.1}),
        ("master's memory", "MiB", lambda n: memory(servers[n]), {"at_most": 1.1}),
    ):
        race = rig.race(f"by store size: {title}", unit, {n: partial(measure, n) for n in servers})
        race.compare(many, few, **target)


SUITES = (small, large, crowd, startup, scale)
