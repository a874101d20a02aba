"""The cacher's plain packets, spoken by hand, and damage to its files."""

import contextlib
import hashlib
import os
import socket
import struct

from blobio.unix.sockets import at_unix_path
from support.harness import read

FILES = "bcdb_data", "bcdb_log", "bcdb_index", "bcdb_uses"
HARMS = "flip", "zero", "noise", "cut", "empty", "remove"


def key_bytes(key):
    return hashlib.sha256(key).digest()[:12]


def dial(server, name, kind=socket.SOCK_STREAM):
    sock = socket.socket(socket.AF_UNIX, kind)
    sock.settimeout(30)
    if kind == socket.SOCK_DGRAM:
        sock.bind("")
    at_unix_path(f"{server.root}/run/{name}", sock.connect)
    return sock


def begin_plain_write(server, key):
    sock = dial(server, "bcdb_write.sock")
    sock.sendall(struct.pack("<I", 77) + key_bytes(key))
    assert read(sock) == struct.pack("<I", 77)
    return sock


def plain_query(server, key):
    """Return the value, as a client of the datagram socket would get it."""
    with dial(server, "bcdb_query.dgram", socket.SOCK_DGRAM) as sock:
        sock.send(struct.pack("<I", 5) + key_bytes(key))
        echo, entry_time, begin, end = struct.unpack("<IIQQ", sock.recv(99))
    assert echo == 5
    if not entry_time:
        assert begin == end == 0
        return None
    return (server.root / "data/cacher/bcdb_data").read_bytes()[begin:end]


def current(server, name):
    return server.root / "data/cacher/current" / name


def flip(path, offset):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 0x10]), offset)


def free_bytes(folder):
    usage = os.statvfs(folder)
    return usage.f_bavail * usage.f_frsize


def fill(path):
    """Take all that is left of a small disk."""
    with contextlib.suppress(OSError), path.open("ab", buffering=0) as file:
        for _ in range(2048):
            file.write(bytes(64 << 10))
    assert not free_bytes(path.parent)


def harm(path, how, dice):
    """Do one of HARMS to a file, in place."""
    size = path.stat().st_size
    offset = dice.randrange(size or 1)
    if how == "remove":
        path.unlink()
    elif how in ("cut", "empty"):
        os.truncate(path, offset * (how == "cut"))
    elif how == "flip" and size:
        flip(path, offset)
    else:
        start, end = (0, size) if how == "noise" else (offset, min(size, offset + 4096))
        with path.open("r+b") as file:
            file.seek(start)
            file.write(dice.randbytes(end - start) if how == "noise" else bytes(end - start))


def disk_use(folder):
    """Maintenance may remove files meanwhile."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(f"{parent}/{name}").st_blocks * 512
    return total
