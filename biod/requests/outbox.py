"""A framed session's replies: kept in order, sent in batches, and puts committed as a group."""

from __future__ import annotations

import resource
import time

from blobio.blob import UNKNOWN_SIZE, Blob
from blobio.wire import framed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from biod.requests.connection import Connection
    from biod.requests.verbs import Verbs
    from blobio.records.format import Request
    from blobio.store.intake import Intake

_GROUP, _GROUP_BYTES = 1024, 8 << 20
_SEND_AT = 128 << 10
_STILL_WORKING_EVERY = 1.0


class Outbox:
    def __init__(self, verbs: Verbs, connection: Connection) -> None:
        self._verbs = verbs
        self._connection = connection
        # Each put in a group holds its file and its folder open.
        self._group = max(1, min(_GROUP, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4))
        self._replies: list[bytes] = []
        self._reply_bytes = 0
        self._puts: list[tuple[Request, Intake]] = []
        self._put_bytes = 0
        self._keeps: list[Request] = []
        self._last_sent = time.monotonic()

    def add(self, reply: bytes) -> None:
        if self._puts or self._keeps:
            self.settle()
        self._replies.append(reply)
        self._reply_bytes += len(reply)
        if self._reply_bytes >= _SEND_AT:
            self.flush()

    def send_blob(
        self, request: Request, blob: Blob, offset: int = 0, length: int = UNKNOWN_SIZE
    ) -> bytes:
        """Send a blob or a range, and close it. Return the message that follows the record."""
        try:
            if length == UNKNOWN_SIZE and blob.data is not None:
                request.size = blob.size
                return b"ok %d\n%b" % (blob.size, blob.data)
            offset = min(offset, blob.size)
            length = blob.size if length == UNKNOWN_SIZE else min(length, blob.size - offset)
            self._send_range(request, blob, offset, length)
            return framed.OK
        finally:
            blob.close()

    def _send_range(self, request: Request, blob: Blob, offset: int, length: int) -> None:
        verbs, connection = self._verbs, self._connection
        if length and not verbs.must_verify(blob, length) and connection.can_sendfile(blob):
            self.add(framed.format_head("part", length, str(length)))
            self.flush()
            connection.sendfile(blob, offset, length)
            request.size = length
        else:
            self.send_parts(request, verbs.read(blob, offset, length), length)

    def send_parts(self, request: Request, chunks: Iterator[bytes], total: int) -> None:
        for chunk in chunks:
            if chunk:
                self.add(framed.format_head("part", len(chunk), str(total)))
                self.flush()
                self._connection.write(chunk)
                request.size += len(chunk)

    def add_put(self, request: Request, intake: Intake) -> None:
        """Take over a whole upload. It is answered once its group is durable."""
        self._puts.append((request, intake))
        self._put_bytes += intake.size
        if len(self._puts) == self._group or self._put_bytes >= _GROUP_BYTES:
            self.flush()

    def add_keep(self, request: Request) -> None:
        self._keeps.append(request)
        if len(self._keeps) == self._group:
            self.flush()

    def settle(self, but_for: str = "") -> None:
        """Finish the requests that were waiting for company, unless more of their kind follow."""
        if self._puts and but_for != "put":
            puts, self._puts, self._put_bytes = self._puts, [], 0
            self._commit(puts)
        if self._keeps and but_for != "keep":
            keeps, self._keeps = self._keeps, []
            failures = self._verbs.store.keep([request.udig for request in keeps])
            for request, failure in zip(keeps, failures, strict=True):
                self._answer(request, failure, framed.OK)

    def _commit(self, puts: list[tuple[Request, Intake]]) -> None:
        try:
            self._verbs.store.commit([intake for _, intake in puts])
        except BaseException as error:
            for request, _ in puts:
                self._verbs.fail(request, error)
            raise
        finally:
            for _, intake in puts:
                intake.close()
        for request, intake in puts:
            request.udig = intake.udig or request.udig
            self._answer(request, intake.failure, f"ok 0 {intake.udig}\n".encode())

    def _answer(self, request: Request, failure: BaseException | None, reply: bytes) -> None:
        if failure:
            reply = framed.format_refusal(self._verbs.fail(request, failure))
        else:
            self._verbs.record(request)
        self._replies.append(reply)

    def flush(self) -> None:
        self.settle()
        self._send()

    def _send(self) -> None:
        if self._replies:
            data = b"".join(self._replies)
            self._replies.clear()
            self._reply_bytes = 0
            self._verbs.save_records()
            self._connection.write(data)
            self._last_sent = time.monotonic()

    def still_working(self) -> None:
        """Keep the client from timing out while a large blob is verified or a log is wrapped."""
        if time.monotonic() - self._last_sent >= _STILL_WORKING_EVERY:
            self._replies.append(framed.STILL_WORKING)
            self._send()
