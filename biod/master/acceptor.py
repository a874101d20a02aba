"""The master's part in serving: accepting connections and finding each a worker.

With no pool it accepts them all. With one, it stands by: it minds the connections that are not
speaking, and accepts only while the whole pool is tied up.
"""

from __future__ import annotations

import _socket
import errno
import os
import select

from biod import worker
from biod.master.children import Children, Role
from biod.master.waiting import WaitingConnections
from biod.process.context import is_ready
from biod.process.scoreboard import CONNECTIONS, CROWDED
from biod.requests import dispatch
from biod.requests.handoff import handoff_pair
from biod.service import log
from blobio.errors import Unavailable, describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.master.children import Job
    from biod.process.context import Context
    from biod.requests.listeners import Arrival, Listener

_OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)
_BATCH = 16
_MOST_AT_ONCE = 4096


class Acceptor:
    def __init__(self, context: Context, children: Children, poller: select.epoll) -> None:
        self._context = context
        self._children = children
        self._poller = poller
        self._listeners: dict[int, Listener] = {}
        self._is_accepting = False
        self._is_pool_stalled = False
        self._last_look = (False, 0)
        self._spare = os.open(os.devnull, os.O_RDONLY)
        self._handoff, self._pool_end = handoff_pair()
        self.waiting = WaitingConnections(context, poller)
        self.role = Role("worker", lambda _: None, 0)
        poller.register(self._handoff.fd, select.EPOLLIN)

    def open(self, listeners: list[Listener]) -> None:
        """Begin a generation of workers. Those of the last finish their requests and leave."""
        role = Role(
            "worker",
            lambda context: worker.run_pool_worker(context, listeners, self._pool_end),
            self._context.config.prefork,
            [self._pool_end.fd, *(listener.fd for listener in listeners)],
        )
        self._set_accepting(False)
        self.role.stop()
        self.role.retire.close()
        self.role = role
        self._listeners = {listener.fd: listener for listener in listeners}
        self._is_pool_stalled = False
        self.tick()

    def close(self, drained: list[Listener]) -> None:
        """Stop accepting, having first let in those who are already queued on these listeners."""
        self._set_accepting(False)
        self._listeners = {}
        self.role.stop()
        self._take_back()
        self.waiting.expire_idle(0)
        self.accept_queued(drained)

    def accept_queued(self, listeners: list[Listener]) -> None:
        for listener in listeners:
            self._accept_some(listener, _MOST_AT_ONCE)

    def _accept_some(self, listener: Listener, most: int) -> None:
        for _ in range(most):
            if not self._accept(listener):
                return

    def handle(self, fd: int) -> None:
        if fd in self._listeners:
            self._accept_some(self._listeners[fd], _BATCH)
        elif fd in self.waiting:
            self.waiting.hear(fd)
        elif fd == self._handoff.fd and (work := self._handoff.receive()):
            self.waiting.admit(*work)

    def dispatch(self) -> None:
        ready = self.waiting.ready
        while ready and self.role.wanted and self._children.has_idle(self.role):
            if not self._handoff.send(*ready[0], flags=_socket.MSG_DONTWAIT):
                break
            os.close(ready.pop(0)[0][0])
        if ready and (room := self._room()) > 0:
            self._fork_for(ready[:room])
            del ready[:room]
        self._set_accepting(not ready and (self._is_pool_stalled or not self.role.wanted))

    def tick(self) -> None:
        context = self._context
        self.waiting.expire(context.config.request_timeout)
        self.waiting.expire_idle(context.config.net_timeout)
        self._children.replenish(self.role, self._room())
        if not (self.role.wanted and self._children.has_idle(self.role)):
            self._take_back()
        if self.role.wanted:
            self._watch_pool()
        self.dispatch()
        context.board.master[CROWDED] = bool(self.waiting.ready) or is_ready(self._pool_end.fd)

    def _take_back(self) -> None:
        """Several may be handed to a pool with one idle worker. Let none wait behind long work."""
        while work := self._pool_end.receive():
            self.waiting.ready.append(work[:2])

    def _room(self) -> int:
        return self._context.config.max_workers - self._children.workers

    def _watch_pool(self) -> None:
        """The pool is stalled if a client has queued from one tick to the next and none got in."""
        if self._is_pool_stalled:
            self._is_pool_stalled = not self._children.has_idle(self.role)
            self._last_look = (False, 0)
            return
        is_queued = any(is_ready(fd) for fd in self._listeners)
        look = is_queued, self._context.board.total(CONNECTIONS) if is_queued else 0
        self._is_pool_stalled = is_queued and look == self._last_look
        self._last_look = look

    def _set_accepting(self, wanted: bool) -> None:
        if wanted != self._is_accepting:
            self._is_accepting = wanted
            for fd in self._listeners:
                if wanted:
                    self._poller.register(fd, select.EPOLLIN)
                else:
                    self._poller.unregister(fd)

    def _accept(self, listener: Listener) -> bool:
        try:
            arrival = listener.accept()
        except OSError as error:
            self._accept_without_descriptors(listener, error)
            return False
        if arrival:
            self.waiting.admit(arrival)
        return arrival is not None

    def _accept_without_descriptors(self, listener: Listener, error: OSError) -> None:
        """Free a descriptor so that the client gets an answer, and the listener stops waking us."""
        cause = f"cannot accept: {describe(error)}"
        if error.errno in _OUT_OF_DESCRIPTORS and self.waiting.make_room(cause):
            return
        try:
            os.close(self._spare)
            if arrival := listener.accept():
                is_ready(arrival[0], 0.01)
                self._turn_away(arrival, dispatch.read_more(arrival, b"")[0], cause)
                os.close(arrival[0])
        except OSError:
            log.error(cause)
            is_ready(self._context.lifeline, 0.1)  # nothing else to do but not to spin
        try:
            self._spare = os.open(os.devnull, os.O_RDONLY)
        except OSError:
            self._spare = -1

    def _fork_for(self, clients: list[tuple[Arrival, bytes]]) -> None:
        started, error = self._children.fork(self.role, [self._job(*client) for client in clients])
        if error:
            for arrival, data in clients[started:]:
                self._turn_away(arrival, data, f"cannot fork a worker: {describe(error)}")
        for (fd, _, _), _ in clients:
            os.close(fd)

    def _turn_away(self, arrival: Arrival, data: bytes, cause: str) -> None:
        fd, dialect, peer = arrival
        answer = dispatch.turn_away(self._context, dialect, peer, data, Unavailable(cause))
        try:
            os.write(fd, answer)
            os.read(fd, 1 << 20)  # unread input would turn the close into a reset
        except OSError:
            pass

    def _job(self, arrival: Arrival, data: bytes) -> Job:
        if arrival[1] not in dispatch.DIALECTS:
            return lambda context: worker.serve(context, arrival, data), [arrival[0]]
        back = self._pool_end
        return lambda context: worker.serve(context, arrival, data, back), [arrival[0], back.fd]
