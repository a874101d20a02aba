"""Passing a connection between the master and the pool, with the bytes already read from it."""

from __future__ import annotations

import _socket
import marshal
import sys

from biod.requests.access import Peer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.listeners import Arrival

_LONGEST = 200 << 10


class Handoff:
    """One end of the line."""

    def __init__(self, sock: _socket.socket) -> None:
        self._socket = sock
        self.fd = sock.fileno()

    def send(self, arrival: Arrival, data: bytes, is_idle: bool = False, flags: int = 0) -> bool:
        """An idle connection is one that has been served, and owes no request."""
        fd, dialect, peer = arrival
        message = marshal.dumps(
            (dialect, data, is_idle, peer.is_exposed, peer.netflow, peer.host, peer.uid, peer.gid)
        )
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, fd.to_bytes(4, sys.byteorder))
        try:
            self._socket.sendmsg([message], [rights], flags)
        except OSError:
            return False
        return True

    def receive(self) -> tuple[Arrival, bytes, bool] | None:
        try:
            message, rights, _, _ = self._socket.recvmsg(
                _LONGEST, _socket.CMSG_SPACE(4), _socket.MSG_DONTWAIT
            )
        except OSError:
            return None
        if not rights or not rights[0][2]:  # no descriptor was free, so the kernel closed it
            return None
        dialect, data, is_idle, is_exposed, *who = marshal.loads(message)
        peer = Peer(*who)
        peer.is_exposed = is_exposed
        return (int.from_bytes(rights[0][2][:4], sys.byteorder), dialect, peer), data, is_idle


def handoff_pair() -> tuple[Handoff, Handoff]:
    one, other = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
    return Handoff(one), Handoff(other)
