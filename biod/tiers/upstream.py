"""A worker's way to what is behind its server: the parent, or the helper that holds the bucket."""

from __future__ import annotations

import _thread
import os

from blobio.address import ONE_STAGE, Address, parse_address
from blobio.errors import ELOOP, Unavailable, refusal
from blobio.store.layout import Layout
from blobio.tiers.store import TieredStore, WriteBackStore, cache_name
from blobio.transport.connection import Dialer
from blobio.transport.framed import FramedTransport
from blobio.transport.session import Reply, Sessions
from blobio.unix.sockets import in_run
from blobio.wire import bodies, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from biod.settings.config import Config
    from blobio.errors import Failure
    from blobio.root import Root
    from blobio.transport.connection import Connection

BACKING_SOCKET = "backing.sock"
SOCKETS = {BACKING_SOCKET: 0o600}
MOST_LEVELS = 64
_CONNECT_TIMEOUT = 5.0
_IDENTITY = os.urandom(8).hex()  # made in the master, and so the same in all its workers


def _upstream_name(config: Config) -> str:
    if config.parent:
        return cache_name(config.parent)
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")
    return cache_name(f"{config.backing} {endpoint}")


def attach(root: Root, config: Config) -> None:
    """Put the root's disk in front of its upstream."""
    data, name = root.tree.layout.data, _upstream_name(config)
    try:
        root.disk.make_folders(f"{data}/{name}")
    except OSError:  # a disk that cannot be written can still be read
        pass
    root.tree.layout = Layout(data)
    store: TieredStore
    if config.parent:
        dialer = _Dialer(parse_address(config.parent), config.net_timeout, "the parent")
        store = TieredStore(data, root.disk, name, FramedTransport(_ParentSessions(dialer)))
    else:
        dialer = _Dialer(
            Address(ONE_STAGE, path=in_run(root.path, BACKING_SOCKET)),
            config.net_timeout,
            "the uploader",
        )
        store = _RelayedStore(data, root.disk, name, FramedTransport(Sessions(dialer)))
        store.write_through = config.write_through
    dialer.store = store
    store.upstream_name = config.parent or config.backing
    store.cache_size, store.space = config.cache_size, root.space
    root.use_store(store)


class _Dialer(Dialer):
    store: TieredStore

    def __init__(self, address: Address, timeout: float, role: str) -> None:
        super().__init__(address, timeout)
        self.connect_timeout = self.greeting_timeout = min(timeout, _CONNECT_TIMEOUT)
        self.name = f"{role} {address}"
        self._thread = _thread.get_ident()

    def while_waiting(self) -> None:
        if _thread.get_ident() == self._thread:  # a fill's thread must not write to our client
            self.store.observer.progress()


class _ParentSessions(Sessions):
    def connect(self) -> Connection:
        return self.connect_as(())

    def connect_as(self, descendants: Sequence[str]) -> Connection:
        """Connect, having asked the line of parents whether any of them is us."""
        connection = super().connect()
        try:
            body = bodies.format_udigs([*descendants, _IDENTITY])
            connection.write(framed.format_head("lineage", len(body)) + body)
            Reply(connection).read()
        except BaseException:
            connection.close()
            raise
        return connection


def check_lineage(store: object, descendants: Sequence[str]) -> None:
    """Raise if this server is among its own descendants, or if one of its parents is."""
    if _IDENTITY in descendants or len(descendants) > MOST_LEVELS:
        raise refusal(
            ELOOP, f"the parents form a loop, or are over {MOST_LEVELS} deep; fix --parent"
        )
    upstream = store.upstream if isinstance(store, TieredStore) else None
    if isinstance(upstream, FramedTransport) and isinstance(upstream.sessions, _ParentSessions):
        try:
            upstream.sessions.connect_as(descendants).close()
        except Unavailable:  # whichever connection closes a loop later will find it then
            pass


class _RelayedStore(WriteBackStore):
    """Has the uploader send the files, since only it loads the S3 library."""

    upstream: FramedTransport

    def upload(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        answer = self.upstream.sessions.call("upload", body=bodies.format_udigs(udigs))
        lines = answer.splitlines()
        return [None if line == b"ok" else framed.parse_refusal(line) for line in lines]
