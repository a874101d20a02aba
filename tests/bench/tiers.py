"""A cache beside a plain server, and tiers that are 20 ms apart beside rclone."""

import os
from functools import partial
from signal import SIGCONT, SIGSTOP

from support.ceph import KEYS, Ceph, FaultyProxy, aws_environment
from support.harness import MIB, cli, run, sha256
from support.link import Link
from support.tiers import held

from bench.core import CLIENTS, POOL, SMALL, get_rate
from bench.rig import program, random_blobs, timed
from blobio.units import format_size
from blobio.unix.parallel import batched

ROUND_TRIP = 0.02
FILES = 2000
BACKLOGS = ((2000, SMALL), (48, 2 * MIB), (2, 64 * MIB))


def tiers(rig):
    plain = rig.biod(*POOL)
    cache = rig.biod(*POOL, "--parent", plain.address, "--cache-size", "1G")
    blobs = random_blobs(3000, SMALL)
    rig.replay(cache.address, "put", blobs, CLIENTS)
    rig.replay(cache.address, "get", blobs, CLIENTS)
    plain.reload()  # so that the cache's idle connections hold none of its pool
    servers = {"plain server": plain, "cache hit": cache}
    contenders = {
        name: partial(get_rate, rig, each.address, blobs * 3) for name, each in servers.items()
    }
    rig.race("4 KiB get", "/s", contenders, rounds=9).compare("cache hit", "plain server", 0.9)

    leaf = rig.biod(*POOL, "--parent", cache.address)
    cold = os.urandom(64 * MIB)
    udig = plain.put(cold)
    seconds = rig.replay(leaf.address, "get", [cold], 64, repeats=64)
    sent = sum(record.verb == "get" and record.udig == udig for record in plain.records())
    print(f"\n64 clients ask a leaf for one cold 64 MiB blob: {seconds:.1f} s")
    print(f"  -> the root sent it {sent} time(s)  target 1: {'met' if sent == 1 else 'MISSED'}")


def _folder_of(rig, blobs):
    folder = rig.new_folder("files")
    for at, blob in enumerate(blobs):
        (folder / f"{at}").write_bytes(blob)
    return folder


def cold_leaf(rig):
    top, folder = rig.biod(*POOL), _folder_of(rig, random_blobs(FILES, SMALL))
    listing = top.cli("put", ".", cwd=folder).stdout
    top.cli("save", folder, "--as", "files", env={"XDG_CACHE_HOME": rig.new_folder("cache")})
    commands = {"get --into": ("get", "--into"), "restore": ("restore", "files")}

    def round_trips(command, has_leaf):
        with Link(top.port, ROUND_TRIP) as link:
            near = rig.biod("--parent", link.address) if has_leaf else link
            cli(*command, rig.new_folder("out"), "--service", near.address, input=listing)
            if has_leaf:
                near.kill()
            return link.turns

    for title, command in commands.items():
        contenders = {
            "no leaf": partial(round_trips, command, False),
            "cold leaf": partial(round_trips, command, True),
        }
        race = rig.race(f"{title}, {FILES:,} small files", "round trips", contenders, rounds=1)
        race.compare("cold leaf", "no leaf", at_most=2)


def failover(rig):
    top = rig.biod()
    first, second = (rig.biod("--parent", top.address) for _ in range(2))
    leaf = rig.biod("--parent", first.address, "--parent", second.address)

    def put():
        return leaf.put(os.urandom(9))

    def back():
        while put() not in held(first):
            pass

    print("\na leaf whose first parent falls silent, and then returns")
    put()
    for name, signal, work in (("fails over", SIGSTOP, put), ("fails back", SIGCONT, back)):
        os.killpg(first.pid, signal)
        seconds = timed(work)
        print(f"  -> {name} in {seconds:.2f} s  target 2 s: {'met' if seconds <= 2 else 'MISSED'}")


class _Bucket:
    """Both contenders reach Ceph through the same delay. Ceph's own data is in memory."""

    def __init__(self, rig):
        self._rig = rig
        self.ceph = rig.enter_context(Ceph())
        self.ceph.start(rig.new_folder("ceph"))
        self._link = rig.enter_context(Link(self.ceph.port, ROUND_TRIP))

    def root(self, prefix, *flags, port=None, **options):
        """Return a server whose uploader has loaded its library."""
        env = aws_environment(port or self._link.port)
        server = self._rig.biod("--backing", f"s3://blobs/{prefix}", *flags, env=env, **options)
        server.ask(f"get {sha256(b'absent')}")
        return server

    def rclone(self, source, target):
        settings = {
            "RCLONE_CONFIG": "/dev/null",
            "RCLONE_S3_PROVIDER": "Ceph",
            "RCLONE_S3_ENDPOINT": f"http://{self._link.address}",
            "RCLONE_S3_ACCESS_KEY_ID": KEYS["AWS_ACCESS_KEY_ID"],
            "RCLONE_S3_SECRET_ACCESS_KEY": KEYS["AWS_SECRET_ACCESS_KEY"],
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        return timed(
            partial(run, program("rclone"), "copy", "--transfers", 32, source, target, env=settings)
        )

    def empty(self, prefix):
        for keys in batched(self.ceph.keys(prefix), 1000):
            objects = [{"Key": f"{prefix}/{key}"} for key in keys]
            self.ceph.s3.delete_objects(Bucket="blobs", Delete={"Objects": objects})


def _new_prefix():
    return f"bench/{os.urandom(8).hex()}"


def bucket(rig):
    s3 = _Bucket(rig)
    rounds = min(3, rig.options.rounds)
    for work in (_cold_restore, _drains):
        work(rig, s3, rounds)
    _requests(rig, s3)


def _cold_restore(rig, s3, rounds):
    prefix, folder = _new_prefix(), _folder_of(rig, random_blobs(FILES, SMALL))
    root = s3.root(prefix, *POOL)
    listing = root.cli("put", ".", cwd=folder).stdout
    root.cli("flush")

    def ours():
        root.cli("dropcache")
        return timed(partial(root.cli, "get", "--into", rig.new_folder("out"), input=listing))

    def theirs():
        return s3.rclone(f":s3:blobs/{prefix}", rig.new_folder("out"))

    title = f"restore {FILES:,} small files from a cold root; only ours syncs them"
    rig.race(title, "s", {"blobio": ours, "rclone": theirs}, rounds).compare(
        "blobio", "rclone", at_most=1
    )
    root.kill()


def _drains(rig, s3, rounds):
    def ours(folder):
        root = s3.root(prefix := _new_prefix())
        root.helper("uploader").suspend()
        cli("put", folder, "--service", f"fs:{root.root}")
        root.helper("uploader").resume()
        seconds = timed(partial(root.cli, "flush"))
        root.kill()
        s3.empty(prefix)
        return seconds

    def theirs(folder):
        seconds = s3.rclone(folder, f":s3:blobs/{(prefix := _new_prefix())}")
        s3.empty(prefix)
        return seconds

    for count, size in BACKLOGS:
        folder = _folder_of(rig, random_blobs(count, size))
        contenders = {"blobio": partial(ours, folder), "rclone": partial(theirs, folder)}
        race = rig.race(f"drain {count:,} blobs of {format_size(size)}", "s", contenders, rounds)
        race.compare("blobio", "rclone", at_most=1)


def _requests(rig, s3):
    prefix, huge = _new_prefix(), rig.folder / "huge"
    with huge.open("wb") as file:
        file.truncate(1 << 30)
    direct = s3.root(prefix, "--write-through", port=s3.ceph.port)
    udig = direct.cli("put", huge).stdout.split()[0].decode()
    direct.cli("put", small := _folder_of(rig, random_blobs(20, SMALL)))
    proxy = rig.enter_context(FaultyProxy(s3.ceph.port))
    cold = s3.root(prefix, port=proxy.port)
    before = proxy.sent
    cold.cli("get", udig, "--offset", 1 << 29, "--length", 100)
    pulled = proxy.sent - before
    print(f"\n100 bytes of a cold 1 GiB blob pull {pulled:,} bytes")
    print(f"  -> target 8 MiB or less: {'met' if pulled <= 8 * MIB else 'MISSED'}")
    proxy.requests.clear()
    cold.cli("put", small)
    cold.cli("flush")
    each, puts = proxy.count("HEAD") + proxy.count("GET", "sha256"), proxy.count("PUT")
    print(f"\n20 blobs that the bucket has take {each} requests and {puts} uploads")
    print(f"  -> target 40 and 0: {'met' if each <= 40 and not puts else 'MISSED'}")


SUITES = (tiers, cold_leaf, failover, bucket)
