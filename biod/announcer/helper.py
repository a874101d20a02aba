"""The announcer: posts each new blob, and each take, to a broker.

It copies what the records say into a backlog even while the broker is away, so a long outage does
not depend on old logs being kept.
"""

from __future__ import annotations

import os
import re
import select
import socket
import sqlite3
import time
from collections.abc import Iterable, Iterator

import psutil

from biod.announcer.backlog import Backlog, Owed
from biod.announcer.recovery import stored_since
from biod.announcer.settings import is_gateway
from biod.announcer.trail import BrokenChain, Trail
from biod.process.context import ConnectionLost, Context
from biod.process.signals import wake_on_term
from biod.service import log
from blobio.address import Address
from blobio.errors import BlobioError, Corrupt, NotFound, describe
from blobio.outage import Outage
from blobio.posts import sums
from blobio.posts.broker import Broker
from blobio.posts.compose import blob_path, compose, format_parts
from blobio.posts.message import Message, format_stamp
from blobio.posts.publisher import BATCH, Publisher
from blobio.tenure import PRIVATE
from blobio.udig import is_valid
from blobio.unix.disk import Descriptor, try_lock

_TICK = 0.05
_LONGEST_HOLD = 0.2  # a post waits no longer than this for others to share its confirm
_BROKER_TIMEOUT = 30.0
_PAGE = 10_000
_FAILURES = (BlobioError, OSError, sqlite3.Error)
# A give may have stored its blob even though its client's last word was no.
_CHANGE = re.compile(rb"\t(?:put\t(\S+)\t(?:ok,)?ok|give\t(\S+)\tok\S*|take\t(\S+)\tok,ok,ok)\t")


class _Leaving(Exception):
    """The master wants this process to end."""


class _Pulse:
    """Shows the master that we are alive, and hears when it is time to go."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._poller = select.poll()
        for fd in (context.retire, context.lifeline, wake_on_term()):
            self._poller.register(fd, select.POLLIN)

    def __call__(self, seconds: float = 0) -> None:
        self._context.beat()
        if self._poller.poll(seconds * 1000):
            raise _Leaving


def run(context: Context, _: object) -> None:
    pulse, spool = _Pulse(context), context.root.log.folder
    try:
        with Descriptor(context.root.disk.create(f"{spool}/announcer.lock", os.O_RDONLY)) as lock:
            while not try_lock(lock.fd):  # at a reload, until the old announcer has left
                pulse(_TICK)
            base_url = context.config.announce_url or _gateway_url(context.listening)
            with Backlog(f"{spool}/announcer.db") as backlog:
                _Announcer(context, backlog, base_url, pulse).run()
    except (_Leaving, ConnectionLost):
        pass
    except _FAILURES as error:
        log.error(f"cannot announce: {describe(error)}")
        raise SystemExit from None


def _gateway_url(listening: list[Address]) -> str:
    for address in listening:
        if is_gateway(str(address)):
            host = socket.gethostname() if address.host in ("0.0.0.0", "::") else address.host
            return f"{Address(address.dialect, host, address.port)}/"
    raise BlobioError("no listener is a gateway; listen on http://, or set announce-url")


class _Announcer:
    def __init__(self, context: Context, backlog: Backlog, base_url: str, pulse: _Pulse) -> None:
        config = context.config
        self._context = context
        self._backlog = backlog
        self._base_url = base_url
        self._pulse = pulse
        self._trail = Trail(context.root)
        self._cursor = backlog.cursor() or self._trail.beginning(_server_start())
        self._log_version: object = None
        self._publisher = Publisher(
            Broker(config.announce),
            config.exchange,
            config.declare_exchange,
            _BROKER_TIMEOUT,
            self._keep_up,
        )

    def run(self) -> None:
        unrecorded: Iterable[str] = ()
        if (since := self._backlog.unsure_since()) is not None:
            unrecorded = stored_since(self._context.root.local, since, self._pulse)
        self._backlog.add(((udig, False) for udig in unrecorded), self._cursor)
        self._backlog.mark_running(_server_start())
        try:
            if since is not None:
                self._name_unrecorded_takes()
            self._announce()
        except _Leaving:
            self._backlog.mark_stopped()

    def _name_unrecorded_takes(self) -> None:
        """No removal is posted: the blob may be in quarantine, and a mirror's the only copy."""
        self._keep_up()
        udigs = [""]
        while udigs := self._backlog.announced_after(udigs[-1], _PAGE):
            sizes = self._context.store.sizes(udigs)
            gone = [udig for udig, size in zip(udigs, sizes, strict=True) if size is None]
            for udig in gone:
                log.warning(f"{udig} is gone with no record of a take, so mirrors keep it")
            self._backlog.settle([], dict.fromkeys(gone, False))
            self._pulse()

    def _announce(self) -> None:
        outage = Outage(
            log.warning, "{cause}; posts are kept until it is mended", "posts are going out"
        )
        publisher = self._publisher
        log.info(f"announcing {self._base_url} to {publisher.exchange} on {publisher.broker}")
        is_connected = False
        with publisher:
            while True:
                self._keep_up()
                owed = []
                try:
                    if outage.may_try():
                        owed = self._backlog.oldest(BATCH)
                        if not is_connected:  # find out before any blob is read for nothing
                            publisher.publish([])
                            is_connected = True
                        if owed:
                            self._pay(owed)
                        outage.ended()
                except _FAILURES as error:
                    outage.failed(error)
                    is_connected = False
                if not owed:
                    publisher.tend()
                    self._pulse(_TICK)

    def _keep_up(self) -> None:
        self._pulse()
        try:
            status = os.stat(self._context.root.log.path)
        except FileNotFoundError:  # not begun yet, or between a wrap's renames
            return
        version = status.st_ino, status.st_size, status.st_mtime_ns
        if version == self._log_version:
            return
        try:
            for records, cursor in self._trail.read(self._cursor):
                self._backlog.add(_changes(records), cursor)
                self._cursor = cursor
                self._pulse()
        except BrokenChain as error:
            log.error(f"{error}; announcing every blob instead, but some takes may be missed")
            self._owe_everything()
        else:
            self._log_version = version

    def _owe_everything(self) -> None:
        def blobs() -> Iterator[tuple[str, bool]]:
            for udig, _ in self._context.store.listing():
                self._pulse()
                yield udig, False

        cursor = self._trail.beginning(float("inf"))
        self._backlog.add(blobs(), cursor)
        self._cursor = cursor

    def _pay(self, owed: list[Owed]) -> None:
        messages: list[Message] = []
        paid = []
        is_present: dict[str, bool] = {}
        deadline = time.monotonic() + _LONGEST_HOLD
        for entry in owed:
            udig = entry.udig
            is_known = is_present[udig] if udig in is_present else self._backlog.is_announced(udig)
            # Composed first, since subscribers compare its time with that of the post after it.
            removal = entry.is_removal and self._compose(udig, sums.of_name(sums.REMOVAL, udig), {})
            try:
                # Racing requests may be recorded out of order, so even after a take, the store has
                # the last word.
                post = self._post_for(udig) if entry.is_removal or not is_known else None
            except (BlobioError, OSError) as error:
                log.error(f"{udig} will be announced later: {describe(error)}")
                self._backlog.postpone(entry)
                continue
            if removal:
                messages.append(removal)
                is_present[udig] = False
            if post:
                messages.append(post)
                is_present[udig] = True
            paid.append(entry)
            if time.monotonic() > deadline:
                break
        self._publisher.publish(messages)
        self._backlog.settle(paid, is_present)

    def _post_for(self, udig: str) -> Message | None:
        if self._context.store.tenures([udig])[0] == PRIVATE:  # which the gateway would not serve
            return None
        hasher = sums.new_hasher(sums.SHA512)
        try:
            with self._context.store.open(udig) as blob:
                for chunk in blob.chunks():
                    hasher.update(chunk)
                    if blob.data is None:
                        self._keep_up()
        except (NotFound, Corrupt):
            return None
        # Without an mtime, sr3 fetches a repeated post's file again.
        headers = {"parts": format_parts(blob.size), "mtime": format_stamp(time.time_ns())}
        return self._compose(udig, sums.Sum(sums.SHA512, hasher.hexdigest()), headers)

    def _compose(self, udig: str, checksum: sums.Sum, headers: dict[str, str]) -> Message:
        headers |= {"udig": udig, "source": self._publisher.broker.user}
        return compose(self._base_url, blob_path(udig), checksum, headers)


def _server_start() -> float:
    return psutil.Process(os.getppid()).create_time() - 1  # which is only good to a second


def _changes(records: bytes) -> Iterator[tuple[str, bool]]:
    for put, given, taken in _CHANGE.findall(records):
        if is_valid(udig := (put or given or taken).decode("latin-1")):
            yield udig, bool(taken)
