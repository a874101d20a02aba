"""Who a client is, and what the rules let it do."""

from __future__ import annotations

import _socket
import os
import sys

from biod.settings.words import GUARDED, adds_data
from blobio.address import endpoint

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from biod.settings.config import Match, Rule


class Peer:
    """A network client has a host. A local one has a uid and a gid."""

    __slots__ = ("gid", "host", "is_exposed", "netflow", "uid")

    def __init__(self, netflow: str, host: str = "", uid: int = -1, gid: int = -1) -> None:
        self.netflow = netflow
        self.host = host
        self.uid = uid
        self.gid = gid
        self.is_exposed = False  # it came through a listener that is open beyond loopback

    def matches(self, match: Match) -> bool:
        kind, mask, value = match
        if kind == "all":
            return True
        if not self.host:
            return kind == "unix" or (kind, value) in (("user", self.uid), ("group", self.gid))
        ours, family = ("ip6", _socket.AF_INET6) if ":" in self.host else ("ip4", _socket.AF_INET)
        return kind == ours and int.from_bytes(_socket.inet_pton(family, self.host)) & mask == value


def is_allowed(rules: Sequence[Rule], verb: str, peer: Peer) -> bool:
    """The first match decides. With none, the answer is no if any rule is an allow."""
    for allow, verbs, matches in rules:
        if verb in verbs and any(peer.matches(match) for match in matches):
            return allow
    return not any(allow for allow, _, _ in rules)


def loopholes(rules: Sequence[Rule]) -> list[str]:
    """Warn of ways to store data that are left open, unasked, to a client who may not put."""
    unasked: set[str] = set()
    for peer in _kinds_of_peer(rules):
        if not is_allowed(rules, "put", peer):
            # A rule that allows a word, and not put, names that word on purpose.
            on_purpose = [rule for rule in rules if rule[0] and "put" not in rule[1]]
            unasked.update(
                word
                for word in filter(adds_data, GUARDED)
                if is_allowed(rules, word, peer)
                and not (on_purpose and is_allowed(on_purpose, word, peer))
            )
    if not unasked:
        return []
    return [
        f"the rules deny put to some clients, but leave them {', '.join(sorted(unasked))}; "
        "to close every way to write, use `deny write` or --read-only"
    ]


def _kinds_of_peer(rules: Sequence[Rule]) -> Iterator[Peer]:
    """Yield a client from each class that the rules tell apart."""
    matches = {match for _, _, peers in rules for match in peers}
    for kind, family, size in (("ip4", _socket.AF_INET, 4), ("ip6", _socket.AF_INET6, 16)):
        count = 1 << 8 * size
        subnets = [(first, count - mask) for each, mask, first in matches if each == kind]
        for edge in {0, *(at % count for first, span in subnets for at in (first, first + span))}:
            yield Peer("", _socket.inet_ntop(family, edge.to_bytes(size)))
    for uid in [-1, *(value for kind, _, value in matches if kind == "user")]:
        for gid in [-1, *(value for kind, _, value in matches if kind == "group")]:
            yield Peer("", "", uid, gid)


def plain_host(host: str) -> str:
    """Drop an IPv6 scope, and the prefix that a dual-stack socket puts on an IPv4 address."""
    host = host.partition("%")[0]
    return host.removeprefix("::ffff:") if "." in host else host


def is_loopback(host: str) -> bool:
    """A Unix socket, which has no host, counts."""
    return host in ("", "::1") or host.startswith("127.")


def network_peer(host: str, port: int, server: str) -> Peer:
    if ":" in host and ":" in (host := plain_host(host)):
        return Peer(f"tcp6~[{host}]:{port};{server}", host)
    return Peer(f"tcp4~{host}:{port};{server}", host)


def identify(fd: int) -> Peer:
    """Ask the kernel who is at the other end. Pipes, as under ssh, count as this process's user."""
    try:
        sock = _socket.socket(fileno=fd)
    except OSError:
        return _local_peer("pipe", os.getppid(), os.getuid(), os.getgid())
    try:
        if sock.family == _socket.AF_UNIX:
            raw = sock.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, 12)
            pid, uid, gid = (int.from_bytes(raw[at : at + 4], sys.byteorder) for at in (0, 4, 8))
            return _local_peer("unix", pid, uid, gid)
        (host, port, *_), (our_host, our_port, *_) = sock.getpeername(), sock.getsockname()
        return network_peer(host, port, endpoint(plain_host(our_host), our_port))
    finally:
        sock.detach()


def _local_peer(protocol: str, pid: int, uid: int, gid: int) -> Peer:
    return Peer(f"{protocol}~pid={pid};uid={uid};gid={gid}", "", uid, gid)
