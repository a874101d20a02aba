"""Small puts from many connections, stored with one append to a pack and one sync."""

from __future__ import annotations

import os

from biod.process.context import ConnectionLost
from biod.process.scoreboard import GROUPED
from biod.requests.verbs import FAILURES
from blobio.wire.classic import NO, OK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context
    from biod.requests.connection import Connection
    from biod.requests.verbs import Verbs
    from blobio.records.format import Request
    from blobio.store.intake import Intake

LARGEST_GROUPED = 64 << 10
_MOST_AWAITED = 32  # connections that a worker serves while it holds a put


class PutGroup:
    """A worker holds the puts that it has received for as long as more clients are queued."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._held: list[tuple[Verbs, Connection, Request, Intake]] = []
        self._awaited = 0

    def hold(self, verbs: Verbs, connection: Connection, request: Request, intake: Intake) -> None:
        """Take over a whole upload, and the closing of its connection."""
        self._held.append((verbs, connection, request, intake))
        connection.is_held = True
        self._context.row[GROUPED] += 1

    def may_await_another(self) -> bool:
        """Does it hold puts, and can they wait for one more connection?"""
        if not self._held:
            return False
        self._awaited += 1
        return self._awaited < _MOST_AWAITED

    def commit(self) -> bool:
        """Store and answer any puts that are held. Call it before anything that may take long."""
        if not self._held:
            return False
        held, self._held, self._awaited = self._held, [], 0
        failure = None
        try:
            self._context.store.commit([intake for _, _, _, intake in held])
        except FAILURES as error:
            failure = error
        for verbs, connection, request, intake in held:
            intake.close()
            _answer(verbs, connection, request, failure or intake.failure)
        return True


def _answer(
    verbs: Verbs, connection: Connection, request: Request, failure: Exception | None
) -> None:
    if failure:
        verbs.fail(request, failure)
    else:
        verbs.record(request)
    verbs.save_records()
    try:
        connection.write_last(NO if failure else OK)
    except ConnectionLost as error:
        verbs.explain("connection", error)
    finally:
        os.close(connection.writer)
