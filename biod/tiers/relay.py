"""The bucket, served to the workers in the framed protocol: a thread for each connection."""

from __future__ import annotations

import contextlib
import socket
import threading
from collections.abc import Callable, Iterable, Sequence

from biod.service import log
from biod.tiers import relayed_names
from blobio.blob import SMALL
from blobio.errors import BlobioError, Failure, Unsupported, as_refusal
from blobio.tiers.backed import BackedStore
from blobio.tiers.gathered import format_gathered
from blobio.wire import bodies, framed


class Relay:
    def __init__(self, store: BackedStore, flush: Callable[[], None]) -> None:
        self._store = store
        self._flush = flush
        self._busy: set[_Session] = set()

    def is_idle(self) -> bool:
        return not self._busy

    def accept(self, fd: int) -> None:
        sock = socket.socket(fileno=fd)
        sock.setblocking(True)
        session = _Session(sock, self._store, self._flush)
        threading.Thread(target=self._serve, args=(session,), daemon=True).start()

    def reassure(self) -> None:
        """Keep the workers from timing out. Each request to the bucket has its own limit."""
        for session in list(self._busy):
            session.still_working()

    def _serve(self, session: _Session) -> None:
        with (
            session.socket,
            session.socket.makefile("rb") as requests,
            contextlib.suppress(OSError),
        ):
            requests.readline(framed.MAX_HEAD)
            session.send(framed.WELCOME)
            while line := requests.readline(framed.MAX_HEAD):
                self._busy.add(session)
                try:
                    verb, size, arguments = framed.parse_head(line)
                    result = session.answer(verb, arguments, requests.read(size))
                    session.send(framed.format_head("ok", len(result)) + result)
                except ConnectionError:
                    raise
                except (BlobioError, OSError) as error:
                    session.send(framed.format_refusal(as_refusal(error)))
                except Exception as error:
                    log.crash(error)
                    return
                finally:
                    self._busy.discard(session)


class _Session:
    """Each `do_VERB` takes the arguments and the body, and returns the end of the result."""

    def __init__(self, sock: socket.socket, store: BackedStore, flush: Callable[[], None]) -> None:
        self.socket = sock
        self._lock = threading.Lock()
        self._store = store
        self._bucket = store.upstream
        self._flush = flush

    def send(self, message: bytes) -> None:
        with self._lock:
            self.socket.sendall(message)

    def still_working(self) -> None:
        if self._lock.acquire(blocking=False):
            try:
                self.socket.send(framed.STILL_WORKING, socket.MSG_DONTWAIT)
            except OSError:
                pass
            finally:
                self._lock.release()

    def answer(self, verb: str, arguments: list[str], body: bytes) -> bytes:
        handler: Callable[[list[str], bytes], bytes | None] | None = getattr(
            self, f"do_{verb}", None
        )
        if handler is None:
            raise Unsupported(f"Function not implemented: {verb}")
        return handler(arguments, body) or b""

    def _send_parts(self, chunks: Iterable[bytes], total: int | str = "") -> None:
        for chunk in chunks:
            self.send(framed.format_head("part", len(chunk), str(total)) + chunk)

    def do_get(self, arguments: list[str], _: bytes) -> bytes | None:
        udig, *span = arguments
        if span:
            self._send_parts(self._bucket.read_range(udig, int(span[0]), int(span[1])))
            return None
        with self._bucket.open(udig) as blob:
            if blob.size <= SMALL:
                return blob.read()
            self._send_parts(blob.chunks(), blob.size)
        return None

    def do_gather(self, arguments: list[str], body: bytes) -> None:
        for blob in self._bucket.gather(bodies.parse_udigs(body), int(arguments[0])):
            self.send(format_gathered(blob.data if blob else None))

    def do_has(self, arguments: list[str], body: bytes) -> bytes:
        measure = self._bucket.known_sizes if arguments else self._bucket.sizes
        return bodies.format_sizes(measure(bodies.parse_udigs(body)))

    def do_tenure(self, _: list[str], body: bytes) -> bytes:
        return bodies.format_sizes(self._bucket.tenures(bodies.parse_udigs(body)))

    def do_list(self, arguments: list[str], _: bytes) -> bytes:
        return bodies.format_page(self._bucket.list_page("".join(arguments[1:]), int(arguments[0])))

    def do_keep(self, _: list[str], body: bytes) -> bytes:
        return _format_outcomes(self._bucket.keep(bodies.parse_udigs(body)))

    def do_upload(self, _: list[str], body: bytes) -> bytes:
        return _format_outcomes(self._store.upload(bodies.parse_udigs(body)))

    def do_flush(self, _: list[str], __: bytes) -> None:
        self._flush()

    def do_catalog(self, arguments: list[str], body: bytes) -> bytes:
        return relayed_names.answer(self._store.catalog(), arguments[0], body)

    def do_pin(self, arguments: list[str], body: bytes) -> None:
        self._store.pin(arguments[0]).add(bodies.parse_udigs(body))

    def do_hold(self, arguments: list[str], body: bytes) -> bytes:
        udigs = bodies.parse_udigs(body)
        held = self._store.pin(arguments[0]).hold(udigs, bodies.parse_tenure(arguments[1]))
        return bodies.format_udigs(u for u, is_held in zip(udigs, held, strict=True) if is_held)

    def do_release(self, arguments: list[str], _: bytes) -> None:
        self._store.pin(arguments[0]).release()

    def do_prune(self, arguments: list[str], _: bytes) -> bytes:
        return b"%d %d" % self._store.prune(
            arguments[0] == "1",
            float(arguments[1]),
            lambda blobs: self._send_parts([bodies.format_page(blobs)]),
        )


def _format_outcomes(failures: Sequence[Failure | None]) -> bytes:
    return b"".join(framed.format_refusal(as_refusal(f)) if f else b"ok\n" for f in failures)
