"""run/status.sock: the master writes its counters to whoever connects, and closes."""

from __future__ import annotations

from blobio.errors import Unavailable, describe
from blobio.unix.sockets import connect_unix, in_run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

STATUS_SOCKET = "status.sock"
_PATIENCE = 10.0


def format_counters(counters: dict[str, object]) -> bytes:
    """A Python literal, since `json` would bring `re` into the master."""
    return ascii(counters).encode()


def read_status(root: str) -> bytes | None:
    try:
        sock = connect_unix(in_run(root, STATUS_SOCKET), _PATIENCE)
        try:
            return b"".join(iter(lambda: sock.recv(1 << 16), b""))
        finally:
            sock.close()
    except (FileNotFoundError, ConnectionRefusedError):
        return None
    except OSError as error:
        raise Unavailable(f"cannot ask the server on {root}: {describe(error)}") from None


def read_counters(root: str) -> dict[str, Any] | None:
    """Return the counters of the server on a root, or None if none is running."""
    from ast import literal_eval

    if (text := read_status(root)) is None:
        return None
    try:
        return dict(literal_eval(text.decode("ascii")))
    except (SyntaxError, ValueError):
        raise Unavailable(f"the server on {root} gave no status; try again") from None
