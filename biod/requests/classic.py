"""The one-stage and two-stage dialects: one request on each connection."""

from __future__ import annotations

from biod.process.context import ConnectionLost
from biod.requests.group_commit import LARGEST_GROUPED, PutGroup
from biod.requests.verbs import FAILURES, ONE_WRITE, Verbs
from blobio.errors import UsageError
from blobio.wire.classic import NO, OK, is_ok, parse_request

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.requests.connection import Connection
    from blobio.records.format import Request
    from blobio.store.intake import Intake

_LONGEST_ANSWER = 8


class ClassicRequest:
    """Each verb's method writes the record, and returns the bytes that end the conversation."""

    __slots__ = ("_connection", "_group", "_refusal", "_two_stage", "_verbs")

    def __init__(
        self, verbs: Verbs, connection: Connection, two_stage: bool, group: PutGroup | None
    ) -> None:
        self._verbs = verbs
        self._group = group
        self._connection = connection
        self._two_stage = two_stage
        self._refusal = NO  # empty wherever a `no` would pass for blob, or follow the last word

    def run(self, line: bytes) -> None:
        verbs, connection = self._verbs, self._connection
        try:
            verb, udig = parse_request(line)
        except UsageError as error:
            verbs.malformed(error)
            self._expect_delay()
            connection.hang_up(NO)
            return
        request = verbs.begin(verb, udig)
        if verb not in ("get", "put"):
            self._expect_delay()
        try:
            ending = getattr(self, verb)(request)
        except FAILURES as error:
            verbs.fail(request, error)
            verbs.save_records()
            if verb in ("put", "give", "take") or isinstance(error, ConnectionLost):
                self._expect_delay()
                connection.hang_up(self._refusal)
                return
            ending = self._refusal
        if not connection.is_held:
            verbs.save_records()
            connection.write_last(ending)

    def _expect_delay(self) -> None:
        """Other clients' puts must not wait for this one."""
        if self._group:
            self._group.commit()

    def get(self, request: Request) -> bytes:
        with self._verbs.open(request) as blob:
            if blob.data is not None and blob.size <= ONE_WRITE:
                request.size = blob.size
                ending = OK + blob.data
            else:
                self._expect_delay()
                self._refusal = b""
                self._connection.write(OK)
                ending = self._verbs.send(request, self._connection, blob, 0, blob.size)
        self._verbs.record(request)
        return ending

    def take(self, request: Request) -> bytes:
        connection = self._connection
        self._verbs.permit("take")
        with self._verbs.context.root.claim(request.udig) as claim:
            self._refusal, request.chat = b"", "ok,"
            connection.write(OK)
            for chunk in claim.blob.chunks():
                connection.write(chunk)
                request.size += len(chunk)
            if not is_ok(connection.read_line(_LONGEST_ANSWER)):
                self._verbs.record(request, "no")
                return b""
            self._refusal, request.chat = NO, "ok,ok,"
            claim.forget()
        self._verbs.record(request)
        return OK

    def put(self, request: Request) -> bytes:
        intake = self._receive(request)
        if self._group and intake.size <= LARGEST_GROUPED and intake.is_complete():
            self._group.hold(self._verbs, self._connection, request, intake)
            return b""
        self._store(intake)
        self._verbs.record(request)
        return OK

    def give(self, request: Request) -> bytes:
        self._store(self._receive(request))
        self._refusal = b""
        request.chat += "ok,"
        self._connection.write(OK)
        self._verbs.record(
            request, "ok" if is_ok(self._connection.read_line(_LONGEST_ANSWER)) else "no"
        )
        return b""

    def _receive(self, request: Request) -> Intake:
        verbs, connection = self._verbs, self._connection
        intake = verbs.receive(request, request.udig)
        try:
            if self._two_stage:
                request.chat = "ok,"
                connection.write(OK)
            # Only the digest marks the end, so test it whenever the client pauses.
            while chunk := connection.read_ready() or (
                not intake.is_complete() and self._await_chunk()
            ):
                verbs.feed(request, intake, chunk)
                if request.size <= ONE_WRITE and intake.is_complete():
                    break
                if request.size > LARGEST_GROUPED:
                    self._expect_delay()
        except BaseException:
            intake.close()
            raise
        return intake

    def _await_chunk(self) -> bytes:
        self._expect_delay()
        return self._connection.read_some()

    def _store(self, intake: Intake) -> None:
        with intake:
            self._verbs.store.commit_one(intake)

    def eat(self, request: Request) -> bytes:
        self._verbs.eat(request)
        self._verbs.record(request)
        return OK

    def wrap(self, request: Request) -> bytes:
        return OK + f"{self._verbs.wrap(request)}\n".encode()

    def roll(self, request: Request) -> bytes:
        self._verbs.roll(request)
        self._verbs.record(request)
        return OK
