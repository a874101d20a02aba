"""Several services as one. The first that works is used."""

from __future__ import annotations

import _thread
import time
from collections import deque

from blobio.address import LOCAL, parse_address
from blobio.blob import PAGE, UNKNOWN_SIZE, Blob, StreamedBlob, verified
from blobio.errors import BlobioError, Unavailable, UsageError
from blobio.files.source import StreamSource
from blobio.tenure import COLLECTABLE
from blobio.transport.base import Transport
from blobio.transport.connection import Dialer
from blobio.transport.resume import resumed
from blobio.transport.services import PROBE_EVERY, Service, join

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
    from typing import TypeVar

    from blobio.names import Catalog

    Item = TypeVar("Item")
    Result = TypeVar("Result")


def dialer_of_several(
    typed: str, timeout: float | None, trace: Callable[[str], None] | None
) -> Dialer:
    """Return the first of some addresses between commas. A path may have commas of its own."""
    try:
        addresses = [parse_address(part) for part in typed.split(",")]
    except UsageError:
        if not parse_address(typed.partition(",")[0]).path:
            raise
        return Dialer(parse_address(typed), timeout, trace)
    services = [Service(address, timeout, trace) for address in addresses]
    join(services)
    return services[0]


class Failover(Transport):
    """A request that is harmless twice goes on at the next service. Any other is sent once."""

    def __init__(
        self, services: Sequence[Service], open_one: Callable[[Service], Transport]
    ) -> None:
        self.services = services
        self._open_one = open_one
        self._transports: dict[Service, Transport] = {}
        self._revived = 0.0

    def close(self) -> None:
        for transport in self._transports.values():
            transport.close()

    def in_turn(self) -> list[Service]:
        """Those that are down come last: they may be back, and their cause is worth hearing."""
        self.look_for_revivals()
        return sorted(self.services, key=lambda service: bool(service.standing.cause))

    def look_for_revivals(self) -> None:
        """No request waits for a probe of a service that may still be silent."""
        if time.monotonic() - self._revived >= PROBE_EVERY:
            self._revived = time.monotonic()
            for service in self.services:
                if service.standing.cause:
                    _thread.start_new_thread(_revive, (service,))

    def transport_to(self, service: Service) -> Transport:
        if service not in self._transports:
            opened = self._open_one(service)
            if self._transports.setdefault(service, opened) is not opened:
                opened.close()
        return self._transports[service]

    def each(
        self,
        run: Callable[[Transport, Iterator[Item]], Iterable[Result]],
        items: Iterable[Item],
        is_repeatable: Callable[[Item], bool] = lambda _: True,
    ) -> Generator[Result]:
        """Yield a result for each item. Those that one service leaves unanswered go to the next."""
        unanswered: deque[Item] = deque()
        unsent = iter(items)
        failures: dict[Service, Unavailable] = {}

        def feed() -> Iterator[Item]:
            yield from list(unanswered)
            for item in unsent:
                unanswered.append(item)
                yield item

        while untried := [service for service in self.in_turn() if service not in failures]:
            service = untried[0]
            try:
                for result in run(self.transport_to(service), feed()):
                    unanswered.popleft()
                    failures.clear()
                    yield result
                return
            except Unavailable as error:
                service.failed(error)
                failures[service] = error
                if not all(map(is_repeatable, unanswered)):
                    raise
        raise Unavailable("; ".join(str(failures[service]) for service in self.services))

    def call(self, run: Callable[[Transport], Result]) -> Result:
        (result,) = self.each(lambda transport, once: (run(transport) for _ in once), [None])
        return result

    def call_once(self, run: Callable[[Transport], Result]) -> Result:
        """Choose by a probe, since a failure of the request itself would be final."""
        chosen = (services := self.in_turn())[0]
        for service in services if len(services) > 1 else ():
            service.standing.greeted = 0
            if not (cause := service.probe()):
                chosen = service
                break
            service.standing.cause = cause
        try:
            return run(self.transport_to(chosen))
        except Unavailable as error:
            chosen.failed(error)
            raise

    def create(self) -> None:
        for service in self.services:
            if service.address.dialect == LOCAL:
                self.transport_to(service).create()

    def open(self, udig: str) -> Blob:
        return self._resumable(self.call(lambda transport: transport.open(udig)))

    def open_many(self, udigs: Iterable[str]) -> Iterator[Blob | BlobioError]:
        for result in self.each(lambda transport, rest: transport.open_many(rest), udigs):
            yield self._resumable(result) if isinstance(result, Blob) else result

    def _resumable(self, blob: Blob) -> Blob:
        if blob.data is not None:
            return blob
        size = 1 << 62 if blob.size == UNKNOWN_SIZE else blob.size
        chunks = resumed(blob.chunks(), lambda done: self._span(blob.udig, done, size - done))
        return StreamedBlob(blob.udig, blob.size, verified(blob.udig, chunks), blob.close)

    def read_range(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        first = self._span(udig, offset, length)
        return resumed(first, lambda done: self._span(udig, offset + done, length - done))

    def _span(self, udig: str, offset: int, length: int) -> Iterator[bytes]:
        def begin(transport: Transport) -> tuple[bytes, Iterator[bytes]]:
            chunks = transport.read_range(udig, offset, length)
            return next(chunks, b""), chunks

        first, rest = self.call(begin)
        if first:
            yield first
        yield from rest

    def put(self, blob: Blob) -> str:
        send = self.call if _can_be_resent(blob) else self.call_once
        return send(lambda transport: transport.put(blob))

    def put_many(self, blobs: Iterable[Blob]) -> Iterator[str | BlobioError]:
        return self.each(lambda transport, rest: transport.put_many(rest), blobs, _can_be_resent)

    def keep_many(self, udigs: Sequence[str]) -> list[bool]:
        return self.call(lambda transport: transport.keep_many(udigs))

    def eat(self, udig: str) -> None:
        self.call(lambda transport: transport.eat(udig))

    def sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self.call(lambda transport: transport.sizes(udigs))

    def known_sizes(self, udigs: Sequence[str]) -> list[int | None]:
        return self.call(lambda transport: transport.known_sizes(udigs))

    def list_page(self, after: str, limit: int = PAGE) -> Sequence[tuple[str, int]]:
        return self.call(lambda transport: transport.list_page(after, limit))

    def prove(self, nonce: str, udigs: Sequence[str]) -> str:
        return self.call(lambda transport: transport.prove(nonce, udigs))

    def tenures(self, udigs: Sequence[str]) -> Sequence[int | None]:
        return self.call(lambda transport: transport.tenures(udigs))

    def catalog(self) -> Catalog:
        from blobio.transport.failover_names import FailoverCatalog

        return FailoverCatalog(self)

    def hold(self, pin: str, udigs: Sequence[str], tenure: int = COLLECTABLE) -> list[bool]:
        return self.call(lambda transport: transport.hold(pin, udigs, tenure))

    def stash_many(
        self, blobs: Iterable[Blob], tenure: int = COLLECTABLE
    ) -> Iterator[str | BlobioError]:
        return self.each(lambda each, rest: each.stash_many(rest, tenure), blobs, _can_be_resent)

    def release(self, pin: str) -> None:
        self.call(lambda transport: transport.release(pin))

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        return self.call_once(lambda transport: transport.prune(delete, grace))

    def take(self, udig: str, save: Callable[[Blob], None]) -> None:
        self.call_once(lambda transport: transport.take(udig, save))

    def remove(self, udig: str) -> None:
        self.call_once(lambda transport: transport.remove(udig))

    def give(self, blob: Blob, forget: Callable[[], None]) -> str:
        return self.call_once(lambda transport: transport.give(blob, forget))

    def wrap(self) -> str:
        return self.call_once(lambda transport: transport.wrap())

    def roll(self, udig: str) -> None:
        self.call_once(lambda transport: transport.roll(udig))

    def flush(self) -> None:
        """Each has a backlog of its own, so none can answer for another."""
        for service in self.services:
            self.transport_to(service).flush()

    def drop_cache(self) -> int:
        return self.call_once(lambda transport: transport.drop_cache())


def _revive(service: Service) -> None:
    if not service.probe():
        service.standing.cause = ""


def _can_be_resent(blob: Blob) -> bool:
    return not isinstance(blob, StreamedBlob | StreamSource)
