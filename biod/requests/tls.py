"""TLS over a connection, through memory buffers so that its waits and limits stay the same."""

from __future__ import annotations

import select
import ssl

from biod.process.scoreboard import BEAT, IS_WORKER
from biod.requests.connection import CappedConnection
from blobio.blob import CHUNK
from blobio.errors import UsageError, describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.process.context import Context

_LEAST_STAY = 0.5
_MOST_IDLE_FORKS = 8


def load_context(certificate: str, key: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(certificate, key or None, password="")  # never prompt
    except PermissionError:
        raise
    except OSError as error:
        raise UsageError(
            f"tls-cert {certificate} and tls-key {key or certificate} must be a PEM certificate "
            f"and its key, with no passphrase: {describe(error)}"
        ) from None
    return context


class TlsConnection(CappedConnection):
    is_encrypted = True

    def __init__(self, context: Context, reader: int, writer: int, buffered: bytes) -> None:
        super().__init__(context, reader, writer, b"")
        assert context.tls is not None
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._incoming.write(buffered)
        self._tls = context.tls.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def has_buffered(self) -> bool:
        return self.has_input()

    def _has_outstayed(self, idle: float) -> bool:
        """The master cannot mind this connection, so it stays only while workers are to spare."""
        board, spare = self.context.board, self.context.config.prefork or _MOST_IDLE_FORKS
        rows = zip(board.column(IS_WORKER), board.column(BEAT), strict=False)
        is_in_the_way = idle >= _LEAST_STAY and sum(map(all, rows)) >= spare
        return is_in_the_way or super()._has_outstayed(idle)

    def _recv(self, limit: int) -> bytes:
        pieces, size = [], 0
        while size < limit:
            try:
                piece = self._tls.read(min(limit - size, 16 << 10))
            except ssl.SSLWantReadError:
                if size:
                    break
                self._flush()
                piece = super()._recv(CHUNK)
                if self._incoming.write(piece):
                    continue
            if not piece:
                break
            pieces.append(piece)
            size += len(piece)
        return b"".join(pieces)

    def _send(self, data: bytes | memoryview) -> int:
        count = self._tls.write(memoryview(data)[:CHUNK])
        self._flush()
        return count

    def _flush(self) -> None:
        data = memoryview(self._outgoing.read())
        while data:
            try:
                count = super()._send(data)
            except BlockingIOError:
                self.wait(select.POLLOUT)
            else:
                data = data[count:]
                self.earn(count)

    def finish(self) -> None:
        try:
            self._tls.unwrap()
        except ssl.SSLError:  # it would like to hear the client's goodbye, too
            pass
        try:
            super()._send(self._outgoing.read())
        except OSError:
            pass
