"""Workers: one that serves a single connection, and one of a pool that accepts for itself."""

from __future__ import annotations

import os
import select

from biod.process.context import is_ready
from biod.process.scoreboard import BEAT, CONNECTIONS
from biod.process.signals import wake_on_term
from biod.requests import dispatch
from biod.requests.group_commit import PutGroup
from biod.requests.standby import Standby
from biod.service import log
from blobio.errors import describe
from blobio.unix.channel import READ_AHEAD

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context
    from biod.requests.handoff import Handoff
    from biod.requests.listeners import Arrival, Listener

_EPOLLEXCLUSIVE = 1 << 28  # a Python that was built on old headers, as conda's is, lacks the name
_BRIEF_WAIT = 0.005
_WORTH_A_FORK = 0.05  # a forked worker waits longer, since the next request may need another


def serve(
    context: Context,
    arrival: Arrival,
    data: bytes,
    handoff: Handoff | None = None,
    park_after: float = _WORTH_A_FORK,
    group: PutGroup | None = None,
) -> None:
    """With a handoff, a connection that falls idle between requests goes back to the master."""
    fd, dialect, peer = arrival
    context.beat()
    connection = None
    try:
        connection = dispatch.connect(context, dialect, fd, fd, data)
        if handoff:
            connection.park_after = park_after
        dispatch.serve(connection, dialect, peer, group)
        if handoff and connection.is_parked:
            begun = connection.peek(READ_AHEAD).lstrip(b"\r\n")
            context.row[BEAT] = 0  # or the master might fork for it, with this worker about free
            handoff.send(arrival, begun, is_idle=not begun)
    finally:
        if not (connection and connection.is_held):
            os.close(fd)


def run_pool_worker(context: Context, listeners: list[Listener], handoff: Handoff) -> None:
    by_fd = {listener.fd: listener for listener in listeners}
    poller = select.epoll()
    for fd in (*by_fd, handoff.fd):
        poller.register(fd, select.EPOLLIN | _EPOLLEXCLUSIVE)
    exits = context.retire, wake_on_term()
    for fd in exits:
        poller.register(fd, select.EPOLLIN)
    row, group, standby = context.row, PutGroup(context), Standby(context, exits)
    # Puts must not wait behind a get that waits for an upstream, or for --max-rate.
    is_grouping = context.config.pack and not (context.store.cache_name or context.config.max_rate)
    try:
        while True:
            if not (events := group.may_await_another() and poller.poll(0, 1)):
                has_stored = group.commit()
                row[BEAT] = 0
                if has_stored:
                    standby.rest_while_spare()
                events = poller.poll(-1, 1)
            ((fd, _),) = events
            if fd in by_fd:
                work = _accept(context, by_fd[fd], handoff)
            elif fd == handoff.fd and not is_ready(context.lifeline):
                context.beat()
                work = (handed := handoff.receive()) and handed[:2]
            else:
                return
            if work:
                row[CONNECTIONS] += 1
                serve(context, *work, handoff, _BRIEF_WAIT, group if is_grouping else None)
    finally:
        group.commit()


def _accept(context: Context, listener: Listener, handoff: Handoff) -> tuple[Arrival, bytes] | None:
    """Return a connection whose request has come. Leave any other to wait in the master."""
    try:
        arrival = listener.accept()
    except OSError as error:
        log.error(f"cannot accept on {listener.address}: {describe(error)}")
        raise SystemExit(1) from None  # the master answers until a new worker can
    if arrival is None:
        return None
    data, is_over = dispatch.read_more(arrival, b"")
    if not is_over and not is_ready(listener.fd) and is_ready(arrival[0], _BRIEF_WAIT):
        data, is_over = dispatch.read_more(arrival, data)
    if is_over:
        return arrival, data
    context.row[CONNECTIONS] += 1
    handoff.send(arrival, data)
    os.close(arrival[0])
    return None
