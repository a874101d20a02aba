"""The bucket, served to the workers in the framed protocol: a thread for each connection."""

from __future__ import annotations

import contextlib
import socket
import threading
from collections.abc import Iterator

from biod.service import log
from blobio.blob import SMALL
from blobio.errors import BlobioError, Unsupported, as_refusal, not_found
from blobio.tiers.store import TieredStore
from blobio.wire import bodies, framed


class Relay:
    def __init__(self, store: TieredStore) -> None:
        self._store = store
        self._busy: set[_Session] = set()

    def is_idle(self) -> bool:
        return not self._busy

    def accept(self, fd: int) -> None:
        sock = socket.socket(fileno=fd)
        sock.setblocking(True)
        threading.Thread(target=self._serve, args=(_Session(sock),), daemon=True).start()

    def reassure(self) -> None:
        """Keep the workers from timing out. The S3 library's own time-outs bound each request."""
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
                    for message in self._answer(verb, arguments, requests.read(size)):
                        session.send(message)
                except BlobioError as error:
                    session.send(framed.format_refusal(error))
                except ConnectionError:
                    raise
                except OSError as error:
                    session.send(framed.format_refusal(as_refusal(error)))
                except Exception as error:
                    log.crash(error)
                    return
                finally:
                    self._busy.discard(session)

    def _answer(self, verb: str, arguments: list[str], body: bytes) -> Iterator[bytes]:
        bucket = self._store.upstream
        if verb == "get":
            with bucket.open(arguments[0]) as blob:
                if blob.size > SMALL:
                    for chunk in blob.chunks():
                        yield framed.format_head("part", len(chunk), str(blob.size)) + chunk
                result = b"" if blob.size > SMALL else blob.read()
        elif verb == "has":
            result = bodies.format_sizes(bucket.sizes(bodies.parse_udigs(body)))
        elif verb == "list":
            result = bodies.format_page(bucket.list_page("".join(arguments[1:]), int(arguments[0])))
        elif verb == "keep":
            if bucket.keep_many(arguments) != [True]:
                raise not_found(arguments[0])
            result = b""
        elif verb == "upload":
            result = b"".join(
                framed.format_refusal(as_refusal(failure)) if failure else b"ok\n"
                for failure in self._store.upload(bodies.parse_udigs(body))
            )
        else:
            raise Unsupported(f"Function not implemented: {verb}")
        yield framed.format_head("ok", len(result)) + result


class _Session:
    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self._lock = threading.Lock()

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
