"""A network between two servers on loopback: it can be slow, fall silent, or cut connections."""

import asyncio
import threading
from collections import deque


class Link:
    """`turns` counts the round trips: each time that a client speaks after it has been answered."""

    def __init__(self, target, round_trip=0.0):
        self.target = target
        self.turns = self.up = self.down = 0
        self.is_silent = False
        self.cut_after = None  # bytes towards the client, on each connection
        self._delay = round_trip / 2
        self._loop = asyncio.new_event_loop()
        self._pipes = set()
        self._server = self._loop.run_until_complete(
            self._loop.create_server(lambda: _Near(self), "127.0.0.1", 0, backlog=512)
        )
        self.port = self._server.sockets[0].getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        async def close():
            self._server.close()
            for pipe in list(self._pipes):
                pipe.transport.abort()
            await asyncio.sleep(0)

        asyncio.run_coroutine_threadsafe(close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class _End(asyncio.Protocol):
    """Bytes that meet a silence are lost, and their connection stays dead."""

    other = transport = None
    is_dead = False

    def __init__(self, link):
        self.link = link
        self.waiting = deque()

    def connection_made(self, transport):
        self.transport = transport
        self.link._pipes.add(self)

    def data_received(self, data):
        self.is_dead |= self.link.is_silent
        if not self.is_dead:
            self.pass_on(data)

    def pass_on(self, data):
        self.waiting.append((self.link._loop.time() + self.link._delay, data))
        self.link._loop.call_at(self.waiting[-1][0], self.deliver, self.waiting[-1][0])

    def deliver(self, now):
        while self.other and self.waiting and self.waiting[0][0] <= now:
            data, target = self.waiting.popleft()[1], self.other.transport
            if not target.is_closing():
                target.write(data) if data else target.close()

    def connection_lost(self, _):
        self.link._pipes.discard(self)
        self.pass_on(b"")

    def pause_writing(self):
        self.other.transport.pause_reading()

    def resume_writing(self):
        self.other.transport.resume_reading()


class _Near(_End):
    was_answered = True

    def connection_made(self, transport):
        super().connection_made(transport)
        self._dialing = asyncio.ensure_future(self._dial())

    async def _dial(self):
        try:
            _, self.other = await self.link._loop.create_connection(
                lambda: _Far(self), "127.0.0.1", self.link.target
            )
        except OSError:
            self.transport.abort()
        self.deliver(self.link._loop.time())

    def data_received(self, data):
        self.link.turns += self.was_answered
        self.link.up += len(data)
        self.was_answered = False
        super().data_received(data)


class _Far(_End):
    received = 0

    def __init__(self, near):
        super().__init__(near.link)
        self.other = near

    def data_received(self, data):
        limit = self.link.cut_after
        data = data if limit is None else data[: max(0, limit - self.received)]
        self.received += len(data)
        self.link.down += len(data)
        self.other.was_answered = True
        super().data_received(data)
        if limit is not None and self.received >= limit:
            self.transport.abort()
