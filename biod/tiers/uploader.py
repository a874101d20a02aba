"""The uploader: sends dirty blobs, watches the upstream, and alone talks to a bucket."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable

from biod.process.context import Context, is_ready
from biod.process.scoreboard import BEAT
from biod.process.signals import wake_on_term
from biod.service import log
from biod.tiers import watch
from biod.tiers.pusher import Pusher
from biod.tiers.upstream import BACKING_SOCKET, configure
from blobio.store.base import Observer
from blobio.tiers.parents import Parents
from blobio.tiers.store import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.listeners import Listener
    from biod.tiers.relay import Relay


class _Background(Observer):
    def __init__(self, context: Context) -> None:
        self.quarantined = context.quarantined  # type: ignore[method-assign]
        self.grew = context.grew  # type: ignore[method-assign]


def run(context: Context, sockets: dict[str, Listener]) -> None:
    store, relay, listener = context.store, None, sockets.get(BACKING_SOCKET)
    assert isinstance(store, TieredStore)
    store.observe(_Background(context))
    if isinstance(parents := store.upstream, Parents):
        pusher = Pusher(context, store)
        jobs = [pusher.run, *watch.of_parents(parents, pusher.wake.set)]
    else:
        relay, jobs = _with_bucket(context, store)
    term = wake_on_term()
    threads = [threading.Thread(target=_logging_crashes, args=(job,), daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    while all(t.is_alive() for t in threads) and not (is_ready(context.retire) or is_ready(term)):
        context.beat()
        if listener and relay:
            _relay_for_a_while(listener, relay)
        else:
            is_ready(context.retire, 0.25)
    context.row[BEAT] = 0
    while relay and not relay.is_idle() and not is_ready(context.lifeline, 0.05):
        relay.reassure()


def _with_bucket(context: Context, relayed: TieredStore) -> tuple[Relay, list[Callable[[], None]]]:
    from biod.tiers.audit import AuditHead
    from biod.tiers.relay import Relay
    from blobio.tiers.backed import BackedStore
    from blobio.tiers.bucket import Bucket

    root, config = context.root, context.config
    bucket = Bucket(config.backing, config.net_timeout, relayed.upstream.standings[0])
    store = BackedStore(root.local.data, root.disk, relayed.cache_name, bucket)
    configure(store, root, config)
    store.observe(relayed.observer)
    pusher = Pusher(context, store, AuditHead(root, store).publish)
    return Relay(store, pusher.flush), [pusher.run, watch.of_bucket(bucket.s3, pusher.wake.set)]


def _logging_crashes(job: Callable[[], None]) -> None:
    try:
        job()
    except Exception as error:
        log.crash(error)


def _relay_for_a_while(listener: Listener, relay: Relay) -> None:
    deadline = time.monotonic() + 0.25
    while (left := deadline - time.monotonic()) > 0:
        if is_ready(listener.fd, left) and (arrival := listener.accept()):
            relay.accept(arrival[0])
    relay.reassure()
