"""Seeded random changes to a folder, and what a mirror of it must show."""

import contextlib
import os
import random
import shutil
import stat
from pathlib import Path

from support.harness import wait_until

NAMES = ["a", "b", "c", "d d", "é%41"]


def snapshot(top):
    """Return each path's type, mode, time, and bytes or target."""
    found = {}
    for folder, folders, files in os.walk(top):
        folders[:] = [name for name in folders if not name.startswith(".blobio-")]
        for path in (Path(folder, name) for name in folders + files):
            with contextlib.suppress(OSError):
                status = path.lstat()
                kind = stat.filemode(status.st_mode)
                data = {"-": path.read_bytes, "l": path.readlink}.get(kind[0], bytes)()
                found[str(path.relative_to(top))] = kind, status.st_mtime_ns, data
    return found


def differences(source, mirror):
    ours, theirs = snapshot(source), snapshot(mirror)
    paths = sorted(ours.keys() | theirs.keys())
    return {p: (ours.get(p), theirs.get(p)) for p in paths if ours.get(p) != theirs.get(p)}


def await_mirrored(source, mirror, seconds=60):
    with contextlib.suppress(AssertionError):
        wait_until(lambda: not differences(source, mirror), seconds=seconds)
        return
    assert not (left := differences(source, mirror)), left


class Edits:
    """So few names are used that most changes replace something, often of another type."""

    def __init__(self, seed, top, outside, without=()):
        self.random = random.Random(seed)
        self._top, self._outside = top, outside
        self._count = 0
        weights = {"write": 16, "append": 4, "rewrite": 3, "make_folder": 5, "remove": 6}
        weights |= {"move": 12, "move_into_new": 3, "swap": 2, "move_out": 2, "move_in": 2}
        weights |= {"chmod": 3, "touch": 3, "symlink": 4, "hard_link": 3, "write_outside": 1}
        weights |= {"replace_top": 0.3}
        self._weights = {name: weight for name, weight in weights.items() if name not in without}
        outside.mkdir(exist_ok=True)

    def make_one(self):
        (name,) = self.random.choices(list(self._weights), list(self._weights.values()))
        with contextlib.suppress(OSError, IndexError):  # it made no sense, or had nothing to act on
            getattr(self, f"_{name}")()

    def _existing(self, kinds="-dl"):
        paths = sorted(path for path, facts in snapshot(self._top).items() if facts[0][0] in kinds)
        return self._top / self.random.choice(paths)

    def _any_name(self):
        folders = sorted(path for path, facts in snapshot(self._top).items() if facts[0][0] == "d")
        folder = self.random.choice(["", *(path for path in folders if path.count("/") < 3)])
        return self._top / folder / self.random.choice(NAMES)

    def _cleared(self, path=None):
        path = path or self._any_name()
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
        return path

    def _spare(self):
        self._count += 1
        return self._outside / str(self._count)

    def _data(self):
        return self.random.choice([b"", b"same", self.random.randbytes(self.random.randrange(99))])

    def _write(self):
        path = self._any_name()
        is_in_the_way = path.is_symlink() or (path.is_dir() and self.random.random() < 0.3)
        (self._cleared(path) if is_in_the_way else path).write_bytes(self._data())

    def _append(self):
        with self._existing("-").open("ab") as file:
            file.write(self.random.randbytes(3))

    def _rewrite(self):
        """Other bytes, with the same size and time."""
        status = (path := self._existing("-")).stat()
        path.write_bytes(self.random.randbytes(status.st_size))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    def _make_folder(self):
        self._cleared().mkdir()

    def _remove(self):
        self._cleared(self._existing())

    def _move(self):
        self._existing().rename(self._any_name())

    def _move_into_new(self):
        old, folder = self._existing(), self._any_name()
        folder.mkdir()
        old.rename(folder / self.random.choice(NAMES))

    def _swap(self):
        one, other, spare = self._existing(), self._existing(), self._top / "swap"
        if not (one.is_relative_to(other) or other.is_relative_to(one)):
            one.rename(spare)
            other.rename(one)
            spare.rename(other)

    def _move_out(self):
        self._existing().rename(self._spare())

    def _move_in(self):
        (folder := self._spare() / "inner").mkdir(parents=True)
        (folder / "file").write_bytes(self._data())
        folder.parent.rename(self._cleared())

    def _chmod(self):
        path = self._existing("-d")
        modes = [0o700, 0o777, 0o751] if path.is_dir() else [0o600, 0o666, 0o755, 0o444]
        path.chmod(self.random.choice(modes))

    def _touch(self):
        os.utime(self._existing(), ns=(0, self.random.randrange(10**18)), follow_symlinks=False)

    def _symlink(self):
        self._cleared().symlink_to(self.random.choice(NAMES))

    def _hard_link(self):
        os.link(self._existing("-"), self._any_name())

    def _write_outside(self):
        os.link(self._existing("-"), name := self._spare())
        name.write_bytes(self._data())

    def _replace_top(self):
        self._top.rename(old := self._spare())
        self._top.mkdir()
        for name in sorted(os.listdir(old))[::2]:
            (old / name).rename(self._top / name)
