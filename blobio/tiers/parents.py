"""A cache's parents, of which the first that works is used."""

from __future__ import annotations

import _thread
import os

from blobio.blob import Blob, StreamedBlob, verified_whole
from blobio.errors import ELOOP, Unavailable, refusal
from blobio.tenure import OWNED
from blobio.tiers.identity import fingerprint
from blobio.tiers.remote import Remote
from blobio.tiers.upstream import Upstream
from blobio.transport.failover import Failover
from blobio.transport.services import Service, join
from blobio.transport.session import Reply, Sessions
from blobio.wire import bodies, framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from blobio.address import Address
    from blobio.errors import Failure
    from blobio.tiers.source import Source
    from blobio.transport.base import Transport
    from blobio.transport.connection import Connection

MOST_LEVELS = 64
UNKNOWN_IDENTITY = "- -"  # from a cache that has not yet met its own parent
_CONNECT_TIMEOUT = 5.0
_IDENTITY = os.urandom(8).hex()  # made in the master, and so the same in all its workers


class PatientService(Service):
    """While it is silent, the thread that serves our own client tells that client to wait."""

    may_be_old = False
    on_silence: Callable[[], None]

    def __init__(self, address: Address, timeout: float, role: str) -> None:
        super().__init__(address, timeout)
        self.connect_timeout = self.greeting_timeout = min(timeout, _CONNECT_TIMEOUT)
        self.name = f"{role} {address}"
        self._thread = _thread.get_ident()

    def while_waiting(self) -> None:
        if _thread.get_ident() == self._thread:
            self.on_silence()
        super().while_waiting()


class _ParentSessions(Sessions):
    def __init__(self, service: Service, source: Source) -> None:
        super().__init__(service)
        self.identity = ""
        self.is_news = False  # has the identity been heard since it was last passed on?
        self.is_cut_off = False  # from its own upstream
        self._source = source

    def connect(self) -> Connection:
        return self.connect_as([_IDENTITY])

    def connect_as(self, line: Sequence[str]) -> Connection:
        """Connect, having asked the parents above whether any is in this line of caches."""
        connection = super().connect()
        try:
            body = bodies.format_udigs(line)
            connection.write(framed.format_head("lineage", len(body)) + body)
            (reply := Reply(connection)).read()
            if "spaces" in reply.arguments[2:]:
                self._source.note_spaces()
        except BaseException:
            connection.close()
            raise
        # A parent that is too old to say who it is can only be told by its address.
        self.identity = " ".join(reply.arguments[:2])[:200] or f"{fingerprint(self.dialer.name)} -"
        self.is_news, self.is_cut_off = True, "down" in reply.arguments[2:]
        return connection


class _Parent(Remote):
    sessions: _ParentSessions

    def open(self, udig: str) -> Blob:
        """A large blob is left unverified, since Failover hashes it in any case."""
        reply = self.sessions.ask("get", udig)
        blob = StreamedBlob(udig, reply.size, reply.chunks(), lambda: self.sessions.release(reply))
        if not reply.is_whole:
            return blob
        with blob:
            return verified_whole(udig, reply.read())


class Parents(Failover, Upstream):
    """`source` hears the identity of the parent that blobs are being left with."""

    width = 8

    def __init__(self, services: Sequence[Service], source: Source) -> None:
        join(services)
        super().__init__(services, lambda service: _Parent(_ParentSessions(service, source)))
        self._source = source
        self.standings = [service.standing for service in services]
        self._last_met: _Parent | None = None

    def look_for_revivals(self) -> None:
        """The uploader does that for all the workers."""

    def _met(self, parent: _Parent) -> None:
        if parent.sessions.is_news or parent is not self._last_met:
            parent.sessions.is_news, self._last_met = False, parent
            if parent.sessions.identity != UNKNOWN_IDENTITY:
                self._source.met(parent.sessions.identity)

    def check(self) -> None:
        self.ask_lineage(())

    def ask_lineage(self, descendants: Sequence[str]) -> None:
        """Raise if we are among our own descendants, or if one of our parents is."""
        if _IDENTITY in descendants or len(descendants) > MOST_LEVELS:
            raise refusal(
                ELOOP, f"the parents form a loop, or are over {MOST_LEVELS} deep; fix --parent"
            )

        def ask(transport: Transport) -> None:
            _parent(transport).sessions.connect_as([*descendants, _IDENTITY]).close()
            self._met(_parent(transport))

        self.call(ask)

    def examine(self, service: Service) -> None:
        """Find out whether a parent can take puts. It answers that without asking its own."""
        parent = _parent(self.transport_to(service))
        try:
            if service.standing.cause and len(self.services) > 1 and (cause := service.probe()):
                raise Unavailable(cause)  # that is quicker, and so we notice its return sooner
            parent.sessions.connect_as(()).close()
            if parent.sessions.is_cut_off:
                raise Unavailable(f"{service.name} cannot reach its own upstream")
        except Unavailable as error:
            service.failed(error)
            return
        service.standing.cause = ""
        if service is self.in_turn()[0]:
            self._met(parent)

    def gather(self, udigs: Sequence[str], limit: int) -> Iterator[Blob | None]:
        return self.each(lambda each, rest: _parent(each).gather(list(rest), limit), udigs)

    def keep(self, udigs: Sequence[str]) -> Sequence[Failure | None]:
        return self.call(lambda transport: _parent(transport).keep(udigs))

    def send(
        self, blobs: Sequence[Blob], tenure: int = OWNED, may_have: bool = True
    ) -> Iterator[Failure | None]:
        def send_to(transport: Transport, rest: Iterator[Blob]) -> Iterator[Failure | None]:
            for failure in _parent(transport).send(list(rest), tenure, may_have):
                self._met(_parent(transport))
                yield failure

        return self.each(send_to, blobs)


def _parent(transport: Transport) -> _Parent:
    assert isinstance(transport, _Parent)
    return transport
