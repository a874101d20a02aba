"""Socket helpers. The project uses `_socket`: `socket` is slow to import and to accept with."""

from __future__ import annotations

import _socket
import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_LONGEST_UNIX_PATH = 107


def connected(family: int, kind: int, place: object, timeout: float) -> _socket.socket:
    sock = _socket.socket(family, kind)
    try:
        sock.settimeout(timeout)
        if isinstance(place, str):
            at_unix_path(place, sock.connect)
        else:
            sock.connect(place)  # type: ignore[arg-type]
    except BaseException:
        sock.close()
        raise
    return sock


def connect_unix(path: str, timeout: float) -> _socket.socket:
    return connected(_socket.AF_UNIX, _socket.SOCK_STREAM, path, timeout)


def at_unix_path(path: str, use: Callable[[str], None]) -> None:
    """Bind or connect. A path too long for a socket's address is reached through its folder."""
    if len(os.fsencode(path)) <= _LONGEST_UNIX_PATH:
        use(path)
        return
    folder = os.open(os.path.dirname(path) or ".", os.O_PATH)
    try:
        use(f"/proc/self/fd/{folder}/{os.path.basename(path)}")
    finally:
        os.close(folder)


def in_run(root: str, name: str) -> str:
    return f"{root}/run/{name}"
