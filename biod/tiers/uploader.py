"""The uploader: sends dirty blobs upstream, and is the one process that talks to a bucket."""

from __future__ import annotations

import threading
import time

from biod import log
from biod.scoreboard import BEAT, GROWN, OK, VERB
from biod.signals import wake_on_term
from biod.site import Site, is_ready
from blobio.errors import BlobioError, describe
from blobio.store.base import Observer
from blobio.store.tiered import TieredStore

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.listeners import Listener
    from biod.tiers.relay import Relay

_LOOK_EVERY = 0.1
_SCAN_EVERY = 10.0  # for blobs that came by inetd or fs:, which no counter shows
_FIRST_DELAY, _LONGEST_DELAY = 0.25, 30.0


class _Background(Observer):
    def __init__(self, site: Site) -> None:
        self.quarantined = site.quarantined  # type: ignore[method-assign]


def run(site: Site, listener: Listener | None) -> None:
    store, relay = site.store, None
    assert isinstance(store, TieredStore)
    if listener:
        from biod.tiers.relay import Relay
        from blobio.transport.bucket import Bucket

        bucket = Bucket(site.config.backing, site.config.net_timeout)
        store = TieredStore(store.dirty.layout.data, site.root.disk, store.cache_name, bucket)
        relay = Relay(store)
    store.observe(_Background(site))
    term = wake_on_term()
    pusher = threading.Thread(target=_push_for_ever, args=(site, store), daemon=True)
    pusher.start()
    while pusher.is_alive() and not (is_ready(site.retire) or is_ready(term)):
        site.beat()
        if listener and relay:
            _relay_for_a_while(listener, relay)
        else:
            is_ready(site.retire, 0.25)
    site.row[BEAT] = 0
    while relay and not relay.is_idle() and not is_ready(site.lifeline, 0.05):
        relay.reassure()


def _relay_for_a_while(listener: Listener, relay: Relay) -> None:
    deadline = time.monotonic() + 0.25
    while (left := deadline - time.monotonic()) > 0:
        if is_ready(listener.fd, left) and (arrival := listener.accept()):
            relay.accept(arrival[0])
    relay.reassure()


def _push_for_ever(site: Site, store: TieredStore) -> None:
    delay, complaint = 0.0, ""
    while True:
        seen = _activity(site)
        try:
            store.flush()
        except (BlobioError, OSError) as error:
            if complaint != (complaint := describe(error)):
                log.error(f"cannot upload, and will try again: {complaint}")
            delay = min(_LONGEST_DELAY, max(_FIRST_DELAY, 2 * delay))
            time.sleep(delay)
            continue
        except Exception as error:
            log.crash(error)
            return
        if complaint:
            log.info("uploads have caught up")
        delay, complaint = 0.0, ""
        next_scan = time.monotonic() + _SCAN_EVERY
        time.sleep(_LOOK_EVERY)
        while _activity(site) == seen and time.monotonic() < next_scan:
            time.sleep(_LOOK_EVERY)


def _activity(site: Site) -> tuple[int, int]:
    return site.board.total(GROWN), site.board.total(VERB["wrap"] + OK)
