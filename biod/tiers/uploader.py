"""The uploader: sends dirty blobs upstream, and is the one process that talks to a bucket."""

from __future__ import annotations

import threading
import time

from biod.process.context import Context, is_ready
from biod.process.scoreboard import BEAT, GROWN, OK, VERB
from biod.process.signals import wake_on_term
from biod.service import log
from biod.tiers.upstream import BACKING_SOCKET
from blobio.errors import BlobioError
from blobio.outage import Outage
from blobio.store.base import Observer
from blobio.tiers.store import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.listeners import Listener
    from biod.tiers.relay import Relay

_LOOK_EVERY = 0.1
_SCAN_EVERY = 10.0  # for blobs that came by inetd or fs:, which no counter shows
_DELAYS = 0.25, 30.0


class _Background(Observer):
    def __init__(self, context: Context) -> None:
        self.quarantined = context.quarantined  # type: ignore[method-assign]


def run(context: Context, sockets: dict[str, Listener]) -> None:
    store, relay, listener = context.store, None, sockets.get(BACKING_SOCKET)
    assert isinstance(store, TieredStore)
    if listener:
        from biod.tiers.relay import Relay
        from blobio.tiers.bucket import Bucket

        bucket = Bucket(context.config.backing, context.config.net_timeout)
        store = TieredStore(store.dirty.layout.data, context.root.disk, store.cache_name, bucket)
        relay = Relay(store)
    store.observe(_Background(context))
    term = wake_on_term()
    pusher = threading.Thread(target=_push_for_ever, args=(context, store), daemon=True)
    pusher.start()
    while pusher.is_alive() and not (is_ready(context.retire) or is_ready(term)):
        context.beat()
        if listener and relay:
            _relay_for_a_while(listener, relay)
        else:
            is_ready(context.retire, 0.25)
    context.row[BEAT] = 0
    while relay and not relay.is_idle() and not is_ready(context.lifeline, 0.05):
        relay.reassure()


def _relay_for_a_while(listener: Listener, relay: Relay) -> None:
    deadline = time.monotonic() + 0.25
    while (left := deadline - time.monotonic()) > 0:
        if is_ready(listener.fd, left) and (arrival := listener.accept()):
            relay.accept(arrival[0])
    relay.reassure()


def _push_for_ever(context: Context, store: TieredStore) -> None:
    outage = Outage(
        log.error,
        "cannot upload, and will try again: {cause}",
        "uploads have caught up",
        log.info,
        _DELAYS,
    )
    while True:
        seen = _activity(context)
        try:
            store.flush()
        except (BlobioError, OSError) as error:
            outage.failed(error)
            time.sleep(outage.delay)
            continue
        except Exception as error:
            log.crash(error)
            return
        outage.ended()
        next_scan = time.monotonic() + _SCAN_EVERY
        time.sleep(_LOOK_EVERY)
        while _activity(context) == seen and time.monotonic() < next_scan:
            time.sleep(_LOOK_EVERY)


def _activity(context: Context) -> tuple[int, int]:
    return context.board.total(GROWN), context.board.total(VERB["wrap"] + OK)
