"""One connection to a broker.

pika's blocking adapter waits for each confirm in turn, which is a disk sync for each post. So
this drives the asynchronous adapter's loop itself, whenever its caller waits.
"""

from __future__ import annotations

import logging
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pika
from pika import exceptions

from blobio.blob import Closing
from blobio.errors import BlobioError, Unavailable, describe
from blobio.posts.broker import Broker
from blobio.posts.message import TEXT, Malformed, Message

LARGEST_HEADERS = 64 << 10  # they must fit one frame, or the broker hangs up
_CONNECT_TIMEOUT = 10.0
_GOODBYE = 0.5
_STEP = 0.1
_PERSISTENT = 2
_REFUSALS = (403, 404, 405, 406, 530)

logging.getLogger("pika").addHandler(logging.NullHandler())
logging.getLogger("pika").propagate = False


class BrokerRefused(BlobioError):
    """The broker turned down the login, an exchange or a queue."""


class BrokerConnection(Closing):
    """`on_wait` is called several times a second during any wait, and may raise to end it."""

    def __init__(
        self, broker: Broker, timeout: float, on_wait: Callable[[], None] = lambda: None
    ) -> None:
        self.deliveries: deque[tuple[int, Message]] = deque()  # each with its tag
        self._broker = broker
        self._timeout = timeout or float("inf")
        self._on_wait = on_wait
        self._failure: BlobioError | None = None
        self._published = 0
        self._unconfirmed: set[int] = set()
        self._unacknowledged: dict[int, None] = {}  # in the order of delivery
        opened: list[object] = []
        self._connection: Any = pika.SelectConnection(
            _parameters(broker, min(self._timeout, _CONNECT_TIMEOUT)),
            on_open_callback=opened.append,
            on_open_error_callback=self._on_closed,
            on_close_callback=self._on_closed,
        )
        self._loop = self._connection.ioloop
        self._loop.activate_poller()
        try:
            self._wait(lambda: bool(opened), "a login")
            self._channel = self._connection.channel(on_open_callback=opened.append)
            self._channel.add_on_close_callback(self._on_closed)
            self._wait(lambda: len(opened) == 2, "a channel")
        except BaseException:
            self.close()
            raise

    def pump(self, seconds: float) -> None:
        """Send and receive, waiting at most this long for something to happen."""
        if not self._failure:
            self._turn(seconds)
        if self._failure:
            raise self._failure

    def close(self) -> None:
        if self._loop is None:
            return
        connection, deadline = self._connection, time.monotonic() + _GOODBYE
        if not (connection.is_closed or connection.is_closing):
            connection.close()
        while not connection.is_closed and time.monotonic() < deadline:
            self._turn(_STEP)
        self._failure = self._failure or Unavailable(f"{self._broker}: the connection is closed")
        self._loop.deactivate_poller()
        self._loop.close()
        self._loop = None

    def require_exchange(self, name: str, declare: bool) -> None:
        self._call("exchange_declare", name, "topic", passive=not declare, durable=True)

    def confirm_posts(self) -> None:
        self._call("confirm_delivery", self._on_confirm)

    def publish(self, exchange: str, messages: Iterable[Message]) -> None:
        """Return once the broker has confirmed them all."""
        self.pump(0)
        for message in messages:
            self._channel.basic_publish(exchange, message.topic, message.body, _properties(message))
            self._published += 1
            self._unconfirmed.add(self._published)
        self._wait(lambda: not self._unconfirmed, "its confirmation")

    def ensure_queue(self, name: str, expiry: float) -> bool:
        """Return whether it had to be made. One that exists is used whatever its arguments."""
        # The broker closes the channel that asks for a missing queue, so a spare one asks.
        opened: list[object] = []
        answers: list[object] = []
        spare = self._connection.channel(on_open_callback=opened.append)
        spare.add_on_close_callback(lambda _, error: answers.append(error))
        self._wait(lambda: bool(opened), "a channel")
        spare.queue_declare(name, passive=True, callback=answers.append)
        self._wait(lambda: bool(answers), "an answer")
        if not isinstance(answers[0], BaseException):
            spare.close()
            return False
        arguments = {"x-expires": max(1, int(expiry * 1000))} if expiry else None
        self._call("queue_declare", name, durable=True, arguments=arguments)
        return True

    def bind(self, queue: str, exchange: str, topic: str) -> None:
        self._call("queue_bind", queue, exchange, topic)

    def unbind(self, queue: str, exchange: str, topic: str) -> None:
        self._call("queue_unbind", queue, exchange, topic)

    def consume(self, queue: str, window: int) -> None:
        """Have `pump` fill `deliveries`, at most `window` ahead of the acks."""

        def on_message(_: object, method: Any, properties: Any, body: bytes) -> None:
            self._unacknowledged[method.delivery_tag] = None
            message = _message(method.routing_key, properties, body)
            self.deliveries.append((method.delivery_tag, message))

        self._call("basic_qos", prefetch_count=window)
        self._channel.add_on_cancel_callback(lambda _: self._fail(f"the queue {queue} is gone"))
        self._call("basic_consume", queue, on_message)

    def acknowledge(self, tags: Sequence[int]) -> None:
        """On a lost connection this does nothing, and the messages come again."""
        if self._failure:
            return
        for tag in tags:
            del self._unacknowledged[tag]
        oldest_open = next(iter(self._unacknowledged), float("inf"))
        if settled := max((tag for tag in tags if tag < oldest_open), default=0):
            self._channel.basic_ack(settled, multiple=True)
        for tag in tags:
            if tag > oldest_open:
                self._channel.basic_ack(tag)

    def _call(self, method: str, *arguments: object, **options: object) -> None:
        self.pump(0)
        answers: list[object] = []
        getattr(self._channel, method)(*arguments, **options, callback=answers.append)
        self._wait(lambda: bool(answers), "an answer")

    def _wait(self, is_done: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + self._timeout
        while not is_done():
            if time.monotonic() > deadline:
                self._fail(f"timed out after {self._timeout:g} s of waiting for {what}")
            self._on_wait()
            self.pump(_STEP)

    def _turn(self, seconds: float) -> None:
        timer = self._loop.call_later(seconds, lambda: None)
        self._loop.poll()
        self._loop.process_timeouts()
        self._loop.remove_timeout(timer)

    def _on_confirm(self, frame: Any) -> None:
        method = frame.method
        if isinstance(method, pika.spec.Basic.Nack):
            self._fail("the broker would not take a post")
        elif method.multiple:
            self._unconfirmed = {tag for tag in self._unconfirmed if tag > method.delivery_tag}
        else:
            self._unconfirmed.discard(method.delivery_tag)

    def _on_closed(self, _: object, error: BaseException) -> None:
        if isinstance(error, exceptions.ProbableAuthenticationError) and "403" in str(error):
            self._fail("the login was refused; check the user and the password", BrokerRefused)
        elif isinstance(error, exceptions.ProbableAccessDeniedError) and "530" in str(error):
            self._fail("the virtual host is missing, or closed to this user", BrokerRefused)
        elif getattr(error, "reply_code", 0) in _REFUSALS:
            text = getattr(error, "reply_text", "")
            remedy = "; --declare-exchange creates it" if "no exchange" in text else ""
            self._fail(text + remedy, BrokerRefused)
        else:
            self._fail(_cause(error))

    def _fail(self, cause: str, kind: type[BlobioError] = Unavailable) -> None:
        self._failure = self._failure or kind(f"{self._broker}: {cause}")


def pack(message: Message) -> bytes:
    """Return a message as bytes to store. AMQP's own encoding keeps each header's type."""
    properties = _properties(message)
    properties.type = message.topic
    try:
        head = b"".join(properties.encode())
    except (exceptions.AMQPError, ValueError, TypeError, RecursionError) as error:
        raise Malformed(f"its headers cannot be sent on: {error!r}"[:200]) from None
    if len(head) > LARGEST_HEADERS:
        raise Malformed(f"its headers are over {LARGEST_HEADERS} bytes")
    return len(head).to_bytes(4) + head + message.body


def unpack(packed: bytes) -> Message:
    end = 4 + int.from_bytes(packed[:4])
    properties = pika.BasicProperties()
    properties.decode(packed[4:end])
    return _message(properties.type or "", properties, packed[end:])


def _properties(message: Message) -> Any:
    return pika.BasicProperties(
        content_type=message.content_type,
        content_encoding="utf-8",
        headers=message.headers,
        delivery_mode=_PERSISTENT,
    )


def _message(topic: str | bytes, properties: Any, body: bytes) -> Message:
    topic = topic.decode(errors="ignore") if isinstance(topic, bytes) else topic
    return Message(topic, properties.headers or {}, body, properties.content_type or TEXT)


def _parameters(broker: Broker, timeout: float) -> Any:
    usual = "anonymous" if broker.user == "anonymous" else "guest"
    password = usual if broker.password is None else broker.password
    parameters = pika.ConnectionParameters(
        broker.host,
        broker.port,
        broker.virtual_host,
        pika.PlainCredentials(broker.user, password),
        socket_timeout=timeout,
        stack_timeout=timeout,
        client_properties={"connection_name": "blobio"},
    )
    if broker.scheme == "amqps":
        parameters.ssl_options = pika.SSLOptions(ssl.create_default_context(), broker.host)
    # Over its limit pika hangs up, so the same message would come first on each new connection.
    if limit := getattr(parameters, "MAX_INBOUND_MESSAGE_BODY_SIZE_LIMIT", 0):
        parameters.max_inbound_message_body_size = limit
    return parameters


def _cause(error: BaseException) -> str:
    """Dig the system's error out of pika's wrappers."""
    while not isinstance(error, OSError):
        held = (*getattr(error, "exceptions", ()), getattr(error, "exception", None), *error.args)
        inner = [each for each in held if isinstance(each, BaseException)]
        if not inner:
            return getattr(error, "reply_text", "") or str(error) or type(error).__name__
        error = inner[-1]
    return describe(error)
