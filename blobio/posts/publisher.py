"""Publishing with confirms, over a connection that is made when it is needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from blobio.blob import Closing
from blobio.errors import BlobioError, Unavailable
from blobio.posts.amqp import BrokerConnection
from blobio.posts.broker import Broker
from blobio.posts.message import Message

BATCH = 500  # posts sent before their confirms are awaited


class Publisher(Closing):
    def __init__(
        self,
        broker: Broker,
        exchange: str,
        declare: bool,
        timeout: float,
        on_wait: Callable[[], None] = lambda: None,
    ) -> None:
        self.broker = broker
        self.exchange = exchange or broker.default_exchange
        self._declare = declare
        self._timeout = timeout
        self._on_wait = on_wait
        self._connection: BrokerConnection | None = None

    def publish(self, messages: Sequence[Message]) -> None:
        """Return once all are confirmed. After a failure, any of them may have been delivered."""
        self.tend()
        was_connected = self._connection is not None
        try:
            self._send(messages)
        except Unavailable:
            if not was_connected:
                raise
            self._send(messages)  # an idle connection may have been dropped without a word

    def _send(self, messages: Sequence[Message]) -> None:
        try:
            if self._connection is None:
                self._connection = BrokerConnection(self.broker, self._timeout, self._on_wait)
                self._connection.require_exchange(self.exchange, self._declare)
                self._connection.confirm_posts()
            self._connection.publish(self.exchange, messages)
        except BaseException:
            self.close()
            raise

    def tend(self) -> None:
        """Answer the broker's heartbeats, and notice if it has gone."""
        try:
            if self._connection:
                self._connection.pump(0)
        except BlobioError:
            self.close()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            connection.close()
