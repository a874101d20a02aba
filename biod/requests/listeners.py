"""Listening sockets: bound here, or inherited from systemd."""

from __future__ import annotations

import _socket
import errno
import os
import stat
import time

from biod.requests.access import Peer, identify, is_loopback, network_peer, plain_host
from biod.requests.activation import FIRST_DESCRIPTOR
from blobio.address import (
    ONE_STAGE,
    SERVED_DIALECTS,
    Address,
    endpoint,
    parse_address,
)
from blobio.errors import Unavailable, describe
from blobio.unix.disk import remove
from blobio.unix.sockets import at_unix_path, connect_unix, in_run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    Arrival = tuple[int, str, Peer]  # a connection's descriptor, its dialect and its client

_BACKLOG = 4096
_BIND_PATIENCE = 1.0  # a killed master's workers take a moment to let go
_EVERYWHERE = ("0.0.0.0", "::")
_NO_SUCH_INTERFACE = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


class Listener:
    def __init__(self, sock: _socket.socket, dialect: str, path: str = "") -> None:
        sock.setblocking(False)
        self.socket = sock
        self.fd = sock.fileno()
        self.dialect = dialect
        self._path = path
        self._inode = os.lstat(path).st_ino if path else 0
        self.is_exposed = not is_loopback(self.address.host)
        self._server = ""  # known ahead only when bound to one address
        if sock.family != _socket.AF_UNIX:
            sock.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
            # Wake a worker when the request is there, not a moment before it.
            sock.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_DEFER_ACCEPT, 1)
            if self.address.host not in _EVERYWHERE:
                self._server = endpoint(self.address.host, self.address.port)

    @property
    def address(self) -> Address:
        name = self.socket.getsockname()
        if self.socket.family == _socket.AF_UNIX:
            return Address(self.dialect, path=self._path or os.fsdecode(name).replace("\0", "@"))
        return Address(self.dialect, plain_host(name[0]), name[1])

    def covers(self, place: Address) -> bool:
        """Do connections to this path, or IP address and port, come to this socket?"""
        own = self.address
        if own.path or place.path:
            return bool(own.path) and os.path.realpath(own.path) == os.path.realpath(place.path)
        if own.port != place.port or own.host not in (place.host, *_EVERYWHERE):
            return False
        if (":" in own.host) == (":" in place.host):
            return True
        return own.host == "::" and not self.socket.getsockopt(
            _socket.IPPROTO_IPV6, _socket.IPV6_V6ONLY
        )

    def set_mode(self, mode: int | None) -> None:
        """Change the permissions of a socket that was bound here. None is the umask's."""
        if self._path and os.lstat(self._path).st_ino == self._inode:
            os.umask(umask := os.umask(0o777))
            os.chmod(self._path, 0o777 & ~umask if mode is None else mode)

    def accept(self) -> Arrival | None:
        """Return a waiting connection, if there is one. Raise OSError if it cannot be had."""
        try:
            fd, place = self.socket._accept()  # type: ignore[attr-defined]
        except (BlockingIOError, ConnectionError):
            return None
        except OSError as error:
            if error.errno == errno.EINVAL:  # the master has shut it down
                return None
            raise
        try:
            os.set_blocking(fd, False)
            peer = network_peer(place[0], place[1], self._server) if self._server else identify(fd)
        except OSError:  # it has gone already
            os.close(fd)
            return None
        peer.is_exposed = self.is_exposed
        return fd, self.dialect, peer

    def close(self, is_ours: bool = True) -> None:
        if is_ours:  # else it would go on queueing clients until the last busy worker let go
            try:
                self.socket.shutdown(_socket.SHUT_RDWR)
            except OSError:
                pass
        self.socket.close()
        try:
            if self._path and os.lstat(self._path).st_ino == self._inode:
                os.unlink(self._path)
        except OSError:
            pass


class Listeners:
    """The sockets for a list of addresses. A changed list keeps those that it still names."""

    def __init__(self, activated: Sequence[str], default_dialect: str) -> None:
        self._names = list(activated)
        self.inherited = [
            _inherit(FIRST_DESCRIPTOR + index, dialect)
            for index, dialect in enumerate(self.inherited_dialects(default_dialect))
        ]
        self.notices: list[str] = []
        self._bound: dict[tuple[str, int, str, int], list[Listener]] = {}

    def all(self) -> list[Listener]:
        return self.inherited + [listener for group in self._bound.values() for listener in group]

    def inherited_dialects(self, default: str) -> list[str]:
        """An activated socket that is named after a dialect speaks it."""
        return [name if name in SERVED_DIALECTS else default for name in self._names]

    def listen_on(self, texts: Sequence[str], dialect: str, mode: int | None) -> list[Listener]:
        """Change over wholly or not at all. Return the listeners that the caller should close."""
        addresses = {}
        for index, address in enumerate(map(parse_address, texts)):
            is_any_port = not address.path and not address.port
            key = (address.host, address.port, address.path, index if is_any_port else 0)
            if key in addresses:
                raise Unavailable(f"cannot listen on {address}: it is given twice")
            addresses[key] = address
        opened: dict[tuple[str, int, str, int], list[Listener]] = {}
        places = {key: _places(address, self.inherited) for key, address in addresses.items()}
        try:
            for key, address in addresses.items():
                if key not in self._bound:
                    opened[key] = bind(address, mode, self.inherited)
        except BaseException:
            for group in opened.values():
                for listener in group:
                    listener.close()
            raise
        old = self._bound
        self._bound = {key: opened[key] if key in opened else old.pop(key) for key in addresses}
        for key, group in self._bound.items():
            for listener in group:
                listener.dialect = addresses[key].dialect
        self._settle_inherited([place for key in places for place in places[key]], dialect, mode)
        return [listener for group in old.values() for listener in group]

    def _settle_inherited(self, places: list[Address], default: str, mode: int | None) -> None:
        """Give each activated socket its dialect, and note the settings that it overrules."""
        self.notices = []
        for name, listener in zip(self._names, self.inherited, strict=True):
            named = [place for place in places if listener.covers(place)]
            listener.dialect = (
                name if name in SERVED_DIALECTS else named[0].dialect if named else default
            )
            own = listener.address
            self.notices += [
                f"listen {place} is served by the activated socket {own}, as its unit says"
                for place in named
                if (place.dialect, place.host) != (own.dialect, own.host)
            ]
            if own.path and mode is not None:
                self.notices.append(f"socket-mode is ignored for {own}: its unit has SocketMode=")

    def give_to(self, uid: int, gid: int) -> None:
        for _, _, path, _ in self._bound:
            if path:
                os.chown(path, uid, gid, follow_symlinks=False)

    def close(self) -> None:
        for listener in self.all():
            listener.close(is_ours=listener not in self.inherited)
        self.inherited, self._names, self._bound = [], [], {}


def bind_in_run(root: str, name: str, mode: int | None = None) -> Listener:
    """The root is ours, so whoever left a socket of this name is on the way out."""
    path = in_run(root, name)
    remove(path)
    kind = _socket.SOCK_DGRAM if name.endswith(".dgram") else _socket.SOCK_STREAM
    return _bind_unix(Address(ONE_STAGE, path=path), mode, kind)


def bind(
    address: Address, socket_mode: int | None = None, inherited: Sequence[Listener] = ()
) -> list[Listener]:
    """Listen on as much of the address as the activated sockets do not."""
    deadline = time.monotonic() + _BIND_PATIENCE
    while True:
        try:
            if not address.path:
                return _bind_tcp(address, inherited)
            is_covered = any(each.covers(address) for each in inherited)
            return [] if is_covered else [_bind_unix(address, socket_mode)]
        except (OSError, UnicodeError) as error:
            in_use = getattr(error, "errno", 0) == errno.EADDRINUSE
            if not in_use or time.monotonic() > deadline:
                remedy = _remedy_for_use(address, inherited) if in_use else ""
                raise Unavailable(
                    f"cannot listen on {address}: {describe(error)}{remedy}"
                ) from None
        time.sleep(0.05)


def _remedy_for_use(address: Address, inherited: Sequence[Listener]) -> str:
    for each in inherited:
        if address.port and each.address.port == address.port:
            return f"; the activated socket {each.address} has the port, so change its ListenStream"
    return "; stop its user, or choose another with --listen"


def _resolve(address: Address) -> list[tuple[int, tuple[Any, ...]]]:
    host = address.host.encode() if address.host.isascii() else address.host
    found = _socket.getaddrinfo(host, address.port, 0, _socket.SOCK_STREAM)
    return sorted({(family, place) for family, _, _, _, place in found})


def _places(address: Address, inherited: Sequence[Listener]) -> list[Address]:
    """Return the address in the forms that an activated socket could have."""
    if address.path or not inherited:
        return [address]
    try:
        return [Address(address.dialect, *place[:2]) for _, place in _resolve(address)]
    except (OSError, UnicodeError):  # binding it will say why
        return []


def _listening(
    family: int, bind_it: Callable[[_socket.socket], None], kind: int = _socket.SOCK_STREAM
) -> _socket.socket:
    sock = _socket.socket(family, kind)
    try:
        sock.setsockopt(_socket.SOL_SOCKET, _socket.SO_REUSEADDR, 1)
        if family == _socket.AF_INET6:
            sock.setsockopt(_socket.IPPROTO_IPV6, _socket.IPV6_V6ONLY, 1)
        bind_it(sock)
        if kind == _socket.SOCK_STREAM:
            sock.listen(_BACKLOG)
    except BaseException:
        sock.close()
        raise
    return sock


def _bind_tcp(address: Address, inherited: Sequence[Listener]) -> list[Listener]:
    """Bind each address that the host has, as long as this machine has one of them."""
    found = _resolve(address)
    places = [
        (family, place)
        for family, place in found
        if not any(each.covers(Address(address.dialect, *place[:2])) for each in inherited)
    ]
    listeners: list[Listener] = []
    for index, (family, place) in enumerate(places):
        port = listeners[0].address.port if listeners else address.port
        try:
            sock = _listening(family, lambda sock: sock.bind((place[0], port, *place[2:])))  # noqa: B023
            listeners.append(Listener(sock, address.dialect))
        except OSError as error:
            if error.errno in _NO_SUCH_INTERFACE and (listeners or index + 1 < len(found)):
                continue
            for listener in listeners:
                listener.close()
            raise
    return listeners


def _bind_unix(address: Address, mode: int | None, kind: int = _socket.SOCK_STREAM) -> Listener:
    path = address.path

    def bind_it(sock: _socket.socket) -> None:
        umask = os.umask(0o777)
        try:  # the mode is set through the umask, so that there is no moment with another
            os.umask(umask if mode is None else 0o777 & ~mode)
            at_unix_path(path, sock.bind)
        finally:
            os.umask(umask)

    _remove_stale_socket(path)
    return Listener(_listening(_socket.AF_UNIX, bind_it, kind), address.dialect, path)


def _remove_stale_socket(path: str) -> None:
    try:
        if stat.S_ISSOCK(os.lstat(path).st_mode):
            connect_unix(path, 1).close()
    except ConnectionRefusedError:
        remove(path)
    except OSError:
        pass


def _inherit(fd: int, dialect: str) -> Listener:
    sock = _socket.socket(fileno=fd)
    if not sock.getsockopt(_socket.SOL_SOCKET, _socket.SO_ACCEPTCONN):
        raise Unavailable("an activated socket is not listening; Accept=yes needs --inetd")
    return Listener(sock, dialect)
