"""Folders to save, and what a restore must keep of them."""

import ctypes
import hashlib
import os
import stat
import time
from pathlib import Path

from support.harness import wait_until

_LIBC = ctypes.CDLL(None)


def make(folder, tree):
    """In a tree, a dict is a folder, bytes a file, and text a symbolic link."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in tree.items():
        if isinstance(value, dict):
            make(folder / name, value)
        elif isinstance(value, str):
            (folder / name).symlink_to(value)
        else:
            (folder / name).write_bytes(value)
    return folder


def contents(folder):
    """The tree that `make` would take."""
    return {
        path.name: os.readlink(path)
        if path.is_symlink()
        else contents(path)
        if path.is_dir()
        else path.read_bytes()
        for path in folder.iterdir()
    }


def facts(folder):
    """By path: its mode, owner, time, content, and the first path with the same inode."""
    found, firsts = {}, {}
    for path in sorted([folder, *Path(folder).rglob("*")]):
        status, name, content = path.lstat(), str(path.relative_to(folder)), None
        if stat.S_ISREG(status.st_mode):
            content = hashlib.sha256(path.read_bytes()).hexdigest()
        elif stat.S_ISLNK(status.st_mode):
            content = os.readlink(path)
        first = firsts.setdefault(status.st_ino, name)
        owner = status.st_uid, status.st_gid
        found[name] = status.st_mode, owner, status.st_mtime_ns, content, first
    return found


def settle():
    """Wait until what was just written is old enough for the stat cache."""
    start = time.time()
    wait_until(lambda: time.time() > start + 0.03)


def without_privilege():
    """For `preexec_fn`: the superuser's program is then bound by modes, like anyone's."""
    for capability in (1, 2):  # CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH
        _LIBC.prctl(24, capability, 0, 0, 0)  # PR_CAPBSET_DROP
