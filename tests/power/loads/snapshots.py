"""Saves, some of them killed, among puts, forgets and prunes. All draw on the same few contents."""

import contextlib
import os
import shutil
import signal
import subprocess

from support.harness import BLOBIO, MIB, clean_environment, sha256
from support.snapshot_folders import contents, make

from blobio import BlobioError, nodes
from power.load import Load

NAMES = ("a", "b", "killed")


class Snapshots(Load):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        sizes = [1, 40, 5000, 70_000] * 5 + [MIB + MIB // 4]
        self.pool = [self.dice.randbytes(size) for size in sizes]
        self.env = {"XDG_CACHE_HOME": self.folder / "cache"}
        self.trees = {}  # all that was ever offered, by the content of its file `id`
        self.kept = {name: set() for name in NAMES}  # the udigs of the versions that were promised
        self.forgotten, self.owned, self.offered = set(), set(), set()

    def actors(self):
        savers = [lambda dice, name=name: self.save_or_forget(dice, name) for name in NAMES[:2]]
        return [*savers, self.kill_a_save, self.put, self.prune]

    def _changed_folder(self, dice, name):
        folder, mark = self.folder / name, dice.randbytes(8)
        for _ in range(3):
            make(folder, {dice.choice("xyz"): {dice.choice("123"): dice.choice(self.pool)}})
        if dice.random() < 0.2:
            shutil.rmtree(folder / dice.choice("xyz"), ignore_errors=True)
        self.trees[mark] = contents(make(folder, {"id": mark}))
        return folder

    def save_or_forget(self, dice, name):
        folder = self._changed_folder(dice, name)
        udig = self.server.cli("save", folder, "--as", name, env=self.env).stdout.decode().strip()
        if self.acknowledged("saves"):
            self.kept[name].add(udig)
        if dice.random() < 0.6:
            with self.server.connect() as client:
                versions = list(client.history(name))
                doomed = dice.sample(versions, dice.randint(1, len(versions)))
                self.kept[name] -= {version.udig for version in doomed}
                client.forget(name, [version.number for version in doomed])
            if self.acknowledged("forgets"):
                self.forgotten |= {version.udig for version in doomed}

    def kill_a_save(self, dice):
        command = [
            BLOBIO,
            "save",
            self._changed_folder(dice, "killed"),
            "--as",
            "killed",
            "--trace",
        ]
        env = clean_environment(BLOBIO_SERVICE=self.server.address, **self.env)
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=env, start_new_session=True, **pipes) as process:
            for _ in range(dice.randint(3, 30)):  # lines of its conversation
                process.stderr.readline()
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        self.acknowledged("killed saves", process.returncode < 0)

    def put(self, dice):
        blob = dice.choice(self.pool[:4]) if dice.random() < 0.2 else dice.randbytes(30)
        self.offered.add(sha256(blob))
        with self.server.connect() as client:
            udig = client.put(blob)
        if self.acknowledged("puts"):
            self.owned.add(udig)
        self.is_cut.wait(0.1)

    def prune(self, dice):
        with self.server.connect() as client:
            count, _ = client.prune(delete=True, grace=dice.choice([0, 0, 3600]))
        self.acknowledged("pruned blobs", count)
        self.is_cut.wait(dice.random() / 10)

    def losses(self):
        with self.server.connect() as client:
            try:
                client.prune(delete=True, grace=0)
                yield from self._compare(client)
            except BlobioError as error:
                yield f"lost what a name reaches: {error}"

    def _compare(self, client):
        reached = set()
        for name in NAMES:
            versions = list(client.history(name))
            udigs = {version.udig for version in versions}
            yield from (f"lost a version of {name}: {udig}" for udig in self.kept[name] - udigs)
            yield from (f"a forgotten version is back: {udig}" for udig in udigs & self.forgotten)
            for udig in udigs:  # even one that was not acknowledged must be whole
                client.restore(udig, out := self.folder / "out")
                if (tree := contents(out)) != self.trees[tree["id"]]:
                    yield f"{udig} is not what was saved"
                shutil.rmtree(out)
                links = nodes.reached(client._transport.open, udig)
                reached |= {udig, *(link for some in links for link, _ in some)}
            client.forget(name, [version.number for version in versions[:-3]])
            self.kept[name] = {version.udig for version in versions[-3:]}
        held = {udig for udig, _ in client.listing()}
        yield from (f"lost owned blob {udig}" for udig in self.owned - held)
        yield from (f"a prune left {udig}" for udig in held - reached - self.offered)


LOAD = Snapshots
