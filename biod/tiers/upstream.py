"""A worker's way to what is behind its server: the parents, or the helper that holds the bucket."""

from __future__ import annotations

import os

from biod.tiers.backlog import Backlog
from blobio.address import ONE_STAGE, Address, parse_address
from blobio.errors import Unavailable
from blobio.store.layout import Layout
from blobio.tiers.identity import fingerprint, identity_of
from blobio.tiers.parents import UNKNOWN_IDENTITY, Parents, PatientService
from blobio.tiers.source import Source
from blobio.tiers.store import TieredStore, WriteBackStore, cache_name
from blobio.transport.session import Sessions
from blobio.transport.standing import Standing
from blobio.unix.sockets import in_run

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from biod.process.context import Context
    from biod.settings.config import Config
    from blobio.root import Root

BACKING_SOCKET = "backing.sock"
SOCKETS = {BACKING_SOCKET: 0o600}

backlog = Backlog()  # made in the master, and so shared by all its processes


def _endpoint() -> str:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")


def attach(root: Root, config: Config) -> None:
    """Put the root's disk in front of its upstream."""
    data, timeout = root.local.data, config.net_timeout
    name = cache_name(config.parent[0] if config.parent else f"{config.backing} {_endpoint()}")
    source = Source(f"{data}/{name}", root.disk)
    try:
        source.inherit()
        if config.space:
            source.note_spaces()
    except OSError:  # a disk that cannot be written can still be read
        pass
    root.tree.layout = Layout(data)
    store: TieredStore
    if config.parent:
        services = [PatientService(parse_address(p), timeout, "the parent") for p in config.parent]
        store = TieredStore(data, root.disk, name, Parents(services, source))
    else:
        from biod.tiers.relayed import Relayed, RelayedStore

        place = Address(ONE_STAGE, path=in_run(root.path, BACKING_SOCKET))
        services = [PatientService(place, timeout, "the uploader")]
        store = RelayedStore(data, root.disk, name, Relayed(Sessions(services[0])))
        store.upstream.standings = [Standing(config.backing)]
    for service in services:
        service.on_silence = lambda: store.observer.progress()
    configure(store, root, config)
    root.use_store(store)


def configure(store: TieredStore, root: Root, config: Config) -> None:
    store.upstream_name = ", ".join(config.parent) or config.backing
    store.clean.size_limit, store.clean.space = config.cache_size, root.space
    store.dirty.packs_owned = config.pack
    if isinstance(store, WriteBackStore):
        store.write_through = config.write_through


def takes_puts(context: Context) -> bool:
    assert isinstance(context.store, TieredStore)
    needs_upstream = context.config.parent or context.config.write_through
    return not (needs_upstream and all(each.cause for each in context.store.upstream.standings))


def describe_cache(context: Context, descendants: Sequence[str]) -> str:
    """Return the answer to `lineage`."""
    store, config = context.store, context.config
    assert isinstance(store, TieredStore)
    if isinstance(store.upstream, Parents):
        try:
            if descendants:
                store.upstream.ask_lineage(descendants)
        except Unavailable:  # whichever connection closes a loop later will find it then
            pass
        identity = store.clean.source.identity() or UNKNOWN_IDENTITY
    else:
        holder = fingerprint(_endpoint()) if config.write_through else identity_of(context.root)
        identity = f"{fingerprint(config.backing)} {holder}"
    return (
        identity + " spaces" * store.clean.source.has_spaces() + " down" * (not takes_puts(context))
    )
