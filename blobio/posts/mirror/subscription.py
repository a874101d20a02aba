"""Keeping a durable queue bound and consumed, through every loss of the broker."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

from blobio.errors import Unavailable
from blobio.posts.broker import Broker
from blobio.posts.link import BrokerRefused, Link
from blobio.posts.mirror.pipeline import WINDOW, Pipeline
from blobio.posts.mirror.state import State
from blobio.posts.outage import Outage

_BUSY_TICK, _IDLE_TICK = 0.005, 0.1


class _Stopping(Exception):
    """The subscriber was told to stop while it waited for the broker."""


@dataclass
class Subscription:
    broker: Broker
    queue: str
    bindings: set[tuple[str, str]]  # exchange and topic
    declares: bool
    timeout: float
    state: State
    pipeline: Pipeline
    say: Callable[[str], None]
    is_stopping: Callable[[], bool]

    def run(self) -> None:
        """Return when told to stop. A refusal is final only at the start, when it is a typo."""
        outage = Outage(self.say, "trying again", "the broker is back")
        has_begun = False
        while not self.is_stopping():
            if not outage.may_try():
                time.sleep(self._tick)
                self.pipeline.advance()
                continue
            try:
                with Link(self.broker, self.timeout, self._while_waiting) as link:
                    self._bind(link)
                    link.consume(self.queue, WINDOW)
                    outage.ended()
                    if not has_begun:
                        self.say(f"subscribed: queue {self.queue} on {self.broker}")
                    has_begun = True
                    self._consume(link)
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

    def _bind(self, link: Link) -> None:
        for exchange in {exchange for exchange, _ in self.bindings}:
            link.require_exchange(exchange, self.declares)
        link.declare_queue(self.queue)
        for exchange, topic in self.bindings:
            link.bind(self.queue, exchange, topic)
        # A durable queue keeps the bindings of earlier runs, and AMQP cannot list them.
        earlier = self.state.bindings()
        for exchange, topic in earlier - self.bindings:
            link.unbind(self.queue, exchange, topic)
        if earlier != self.bindings:
            self.state.set_bindings(self.bindings)

    def _consume(self, link: Link) -> None:
        while not self.is_stopping():
            link.pump(self._tick)
            while link.deliveries:
                self.pipeline.receive(link, *link.deliveries.popleft())
            self.pipeline.advance()
        self.pipeline.commit()
