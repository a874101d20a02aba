"""What every dialect's requests come to: access rules, limits, the store, and one record."""

from __future__ import annotations

from bisect import bisect_left

from biod.process.context import ConnectionLost, Context
from biod.process.scoreboard import BYTES, HISTOGRAM, LATENCY_BOUNDS, NANOSECONDS, NO, OK, VERB
from biod.requests.access import Peer, is_allowed
from biod.service import log
from biod.settings.words import is_write
from blobio.blob import SMALL, Blob
from blobio.errors import BlobioError, Denied, NotFound, TooLarge, as_refusal, describe
from blobio.records.format import Request
from blobio.udig import empty_udig
from blobio.unix.disk import read_span
from blobio.wire.classic import VERBS
from blobio.wire.framed import NAME_READS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from biod.requests.connection import Connection
    from blobio.store.base import Pin
    from blobio.store.intake import Intake

FAILURES = (BlobioError, OSError, ConnectionLost)
ONE_WRITE = 8 << 10  # a reply up to this size always fits an empty socket buffer


class Verbs:
    """One client's requests. Call `save_records` before the reply that ends a request.

    That order is why a request that has finished is always in the next wrap.
    """

    __slots__ = ("_pin", "_records", "config", "context", "peer", "store")

    def __init__(self, context: Context, peer: Peer) -> None:
        self.context = context
        self.config = context.config
        self.store = context.store
        self.peer = peer
        self._records: list[str] = []
        self._pin: tuple[str, Pin] | None = None

    def begin(self, verb: str, name: str = "") -> Request:
        """Until a request's udig is known, its algorithm's empty blob stands in for it."""
        if ":" not in name:
            name = empty_udig(name or self.config.wrap_algorithm)
        return Request(verb, name)

    def allows(self, verb: str) -> bool:
        if self.config.read_only and is_write(verb):
            return False
        return is_allowed(self.config.rule, verb, self.peer)

    def permit(self, verb: str) -> None:
        if (self.config.rule or self.config.read_only) and not self.allows(verb):
            self.context.count("denied")
            if self.config.read_only and is_write(verb):
                raise Denied(f"Permission denied: the server is read-only, and refuses {verb}")
            raise Denied(f"Permission denied: the server's rules forbid {verb} to this client")

    def open(self, request: Request, partly: bool = False) -> Blob:
        self.permit(request.verb)
        return self.store.open_part(request.udig) if partly else self.store.open(request.udig)

    def eat(self, request: Request) -> None:
        self.permit(request.verb)
        self.store.eat(request.udig)

    def read(self, blob: Blob, offset: int, length: int) -> Iterator[bytes]:
        """Yield a range that lies within the blob.

        A large blob is verified only when all of it is read, and not with --trust-fs.
        """
        fd = blob.descriptor()
        if blob.data is not None:
            yield blob.data[offset : offset + length]
        elif fd is None or self.must_verify(blob, length):
            yield from blob.chunks() if length == blob.size else blob.range(offset, length)
        else:
            for chunk in read_span(fd, offset, offset + length):
                self.context.beat()
                yield chunk

    def send(
        self, request: Request, connection: Connection, blob: Blob, offset: int, size: int
    ) -> bytes:
        """Send a range but for its last byte, and return that: it goes after the record."""
        if size and not self.must_verify(blob, size) and connection.can_sendfile(blob):
            before = connection.sent
            try:
                connection.sendfile(blob, offset, size - 1)
            finally:
                request.size = connection.sent - before
            offset += size - 1
        for chunk in self.read(blob, offset, size - request.size):
            if request.size + len(chunk) == size:
                connection.write(memoryview(chunk)[:-1])
                request.size = size
                return chunk[-1:]
            connection.write(chunk)
            request.size += len(chunk)
        return b""

    def must_verify(self, blob: Blob, length: int) -> bool:
        return length == blob.size and not self.config.trust_fs

    def receive(self, request: Request, name: str, size: int = 0) -> Intake:
        """Begin an upload. A size that is known lets the limits refuse it at once."""
        self.permit(request.verb)
        if size > self.config.max_blob_size or self.config.min_free:
            self._check_limits(size, size)
        return self.store.receive(name)

    def feed(self, request: Request, intake: Intake, chunk: bytes) -> None:
        request.size = size = request.size + len(chunk)
        if size > self.config.max_blob_size or self.config.min_free:
            self._check_limits(size, len(chunk) if size > SMALL else size)
        if size > SMALL:
            self.context.beat()
        intake.write(chunk)

    def _check_limits(self, size: int, unwritten: int) -> None:
        config = self.config
        if size > config.max_blob_size:
            raise TooLarge(f"File too large: the server's limit is {config.max_blob_size} bytes")
        self.context.guard_min_free(unwritten)

    def begin_keep(self, udig: str) -> Request:
        """To whoever follows the records it is a put, since the first may have none."""
        return self.begin("put" if self.config.records_are_followed else "eat", udig)

    def permit_keep(self) -> None:
        self.permit("eat")
        self.permit("put")  # it stands for one, and can thwart a take

    def keep_present(self, udigs: list[str]) -> list[str]:
        """Return those that need no put. Each that was found gets a record."""
        self.permit_keep()
        sizes = zip(udigs, self.store.known_sizes(udigs), strict=True)
        requests = [self.begin_keep(udig) for udig, size in sizes if size is not None]
        failures = self.store.keep([request.udig for request in requests])
        kept = []
        for request, failure in zip(requests, failures, strict=True):
            if failure:
                self.fail(request, failure)
            else:
                self.record(request)
                kept.append(request.udig)
        return kept

    def about_names(self, verb: str, body: bytes) -> bytes:
        from blobio.wire.names import answer

        self.permit("name-read" if verb in NAME_READS else "name-write")
        return answer(self.store.catalog(), verb, body)

    def hold(self, pin: str, udigs: list[str], tenure: int) -> list[str]:
        """Pin blobs until `close_pin`, and return those that need not be sent."""
        held = self._pin_named(pin).hold(udigs, tenure)
        return [udig for udig, is_held in zip(udigs, held, strict=True) if is_held]

    def release(self, pin: str) -> None:
        self._pin_named(pin).release()

    def _pin_named(self, name: str) -> Pin:
        self.permit("name-write")
        if not self._pin or self._pin[0] != name:
            self.close_pin()
            self._pin = name, self.store.pin(name)
        return self._pin[1]

    def close_pin(self) -> None:
        if self._pin:
            pin, self._pin = self._pin[1], None
            pin.close()

    def prune(self, delete: bool, grace: float) -> tuple[int, int]:
        self.permit("prune")
        if delete:
            self.permit("take")  # which is what each removal is recorded as
        self.save_records()
        return self.context.root.prune(delete, grace, self.peer.netflow)

    def wrap(self, request: Request) -> str:
        """A wrap that succeeds writes its own record, at the head of the next log."""
        self.permit("wrap")
        self.save_records()
        udig = self.context.root.wraps.wrap(self.config.wrap_algorithm, request, self.peer.netflow)
        self._count(request, OK, request.elapsed_ns())
        return udig

    def roll(self, request: Request) -> None:
        self.permit("roll")
        self.context.root.wraps.roll(request.udig)

    def record(self, request: Request, last_reply: str = "ok") -> None:
        elapsed = request.elapsed_ns()
        self._count(request, OK if last_reply == "ok" else NO, elapsed)
        if request.verb in VERBS and request.verb not in self.config.brr_mask:
            self._records.append(request.record(self.peer.netflow, last_reply, elapsed))

    def _count(self, request: Request, outcome: int, elapsed: int) -> None:
        row, base = self.context.row, VERB[request.verb]
        row[base + outcome] += 1
        row[base + BYTES] += request.size
        row[base + NANOSECONDS] += elapsed
        row[base + HISTOGRAM + bisect_left(LATENCY_BOUNDS, elapsed)] += 1

    def fail(self, request: Request, error: BaseException) -> BlobioError:
        """Record a request as refused, log why, and return what the client may be told."""
        self.record(request, "no")
        subject = request.verb if request.udig in str(error) else f"{request.verb} {request.udig}"
        return self.explain(subject, error)

    def explain(self, subject: str, error: BaseException) -> BlobioError:
        if isinstance(error, ConnectionLost):
            self.context.count("dropped")
        if not isinstance(error, NotFound):
            report = log.error if isinstance(error, OSError) else log.warning
            report(f"{self.peer.netflow}: {subject}: {describe(error)}")
        if isinstance(error, BlobioError | OSError):
            return as_refusal(error)
        return BlobioError(str(error))

    def malformed(self, error: BaseException) -> None:
        self.context.count("malformed")
        log.warning(f"{self.peer.netflow}: malformed request: {error}")

    def save_records(self) -> None:
        if self._records:
            records = "".join(self._records).encode()
            self._records.clear()
            self.context.save_records(records)
