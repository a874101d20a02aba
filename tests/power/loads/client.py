"""Restores and takes, when it is the client's disk that loses power."""

from support.harness import MIB, sha

from power.load import Load


class Client(Load):
    flags = ("--no-sync",)  # only its process is killed
    is_on_server = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.files = {f"{n % 3}/{n % 5}/file{n}": self.dice.randbytes(n * 50) for n in range(150)}
        self.restores = {}  # for each folder: the listing's paths, and whether the restore ended
        self.takes = {}

    def actors(self):
        with self.server.connect(algorithm="sha") as client:
            client.put_many(self.files.values())
        self.restores, self.takes = {}, {}
        return [self.restore, self.take]

    def cut(self):
        self.stop()  # first, so that it hears no ok from a client that should be dead
        self.drive.cut()

    def _run_restore(self, into, paths):
        listing = "".join(f"{sha(self.files[path])}  {path}\n" for path in paths)
        self.server.cli("get", "--into", into, input=listing.encode())

    def restore(self, dice):
        into = self.drive.path / dice.randbytes(8).hex() / "into"
        paths = dice.sample(list(self.files), dice.choice([1, 4, 150]))
        in_place = paths[: dice.choice([0, len(paths) // 2, len(paths)])]
        self.restores[into] = paths, set(in_place), False
        for path in in_place:  # as cp leaves them: right, but not on the disk
            (into / path).parent.mkdir(parents=True, exist_ok=True)
            (into / path).write_bytes(self.files[path])
        self._run_restore(into, paths)
        if self.acknowledged("restored files", len(paths)):
            self.restores[into] = paths, set(), True

    def take(self, dice):
        blob = dice.randbytes(dice.choice([30, 5000, MIB + 1]))
        self.takes[self.drive.path / self.server.put(blob)] = blob
        with self.server.connect() as client:
            client.take(sha(blob), self.drive.path / sha(blob))
        self.acknowledged("takes")
        self.is_cut.wait(dice.random() / 3)  # its syncs would also save what a restore left out

    def losses(self):
        for into, (paths, copied, has_ended) in self.restores.items():
            for path in set(paths) - copied:
                if not (into / path).exists():
                    yield from [f"lost file {into / path}"] * has_ended
                elif (into / path).read_bytes() != self.files[path]:
                    yield f"partial file {into / path}"
            if not has_ended:
                self._run_restore(into, paths)
                yield from (f"a rerun left {path}" for path in into.rglob(".*"))
        for path, blob in self.takes.items():
            if path.exists() and path.read_bytes() != blob:
                yield f"partial file {path}"
            elif not path.exists() and not self.server.has(sha(blob)):
                yield f"a taken blob is nowhere: {sha(blob)}"


LOAD = Client
