"""Keeping a durable queue bound and consumed, through every loss of the broker."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from blobio.errors import Unavailable
from blobio.outage import Outage
from blobio.posts.amqp import BrokerConnection, BrokerRefused
from blobio.posts.broker import Broker
from blobio.posts.mirror.pipeline import WINDOW, Pipeline
from blobio.posts.mirror.relay import Relay
from blobio.posts.mirror.state import State

_BUSY_TICK, _IDLE_TICK = 0.005, 0.1


class _Stopping(Exception):
    """The subscriber was told to stop while it waited for the broker."""


@dataclass
class Subscription:
    broker: Broker
    queue: str
    bindings: set[tuple[str, str]]  # exchange and topic
    declares: bool
    expiry: float  # how long a new queue outlasts its last reader; 0 for ever
    timeout: float
    state: State
    pipeline: Pipeline | Relay
    say: Callable[[str], None]
    is_stopping: Callable[[], bool]

    def run(self) -> None:
        """Return when told to stop. A refusal is final only at the start, when it is a typo."""
        outage = Outage(self.say, "{cause}; trying again", "the broker is back")
        has_begun = False
        while not self.is_stopping():
            if not outage.may_try():
                time.sleep(self._tick)
                self.pipeline.advance()
                continue
            try:
                with BrokerConnection(self.broker, self.timeout, self._while_waiting) as connection:
                    self._bind(connection)
                    connection.consume(self.queue, WINDOW)
                    outage.ended()
                    if not has_begun:
                        self.say(f"subscribed: queue {self.queue} on {self.broker}")
                    has_begun = True
                    self._consume(connection)
            except _Stopping:
                pass
            except (Unavailable, BrokerRefused) as error:
                if isinstance(error, BrokerRefused) and not has_begun:
                    raise
                outage.failed(error)

    @property
    def _tick(self) -> float:
        return _BUSY_TICK if self.pipeline.is_busy else _IDLE_TICK

    def _while_waiting(self) -> None:
        if self.is_stopping():
            raise _Stopping
        self.pipeline.advance()

    def _bind(self, connection: BrokerConnection) -> None:
        for exchange in {exchange for exchange, _ in self.bindings}:
            connection.require_exchange(exchange, self.declares)
        earlier = self.state.bindings()
        if connection.ensure_queue(self.queue, self.expiry) and earlier:
            self.say(f"the queue {self.queue} was not there; posts sent meanwhile are lost")
        for exchange, topic in self.bindings:
            connection.bind(self.queue, exchange, topic)
        # A durable queue keeps the bindings of earlier runs, and AMQP cannot list them.
        for exchange, topic in earlier - self.bindings:
            connection.unbind(self.queue, exchange, topic)
        if earlier != self.bindings:
            self.state.set_bindings(self.bindings)

    def _consume(self, connection: BrokerConnection) -> None:
        while not self.is_stopping():
            connection.pump(self._tick)
            while connection.deliveries:
                self.pipeline.receive(connection, *connection.deliveries.popleft())
            self.pipeline.advance()
        self.pipeline.commit()
