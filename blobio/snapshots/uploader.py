"""Sending blobs for a name: held under a pin in batches, and stashed if they are lacking."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from blobio.blob import Blob
from blobio.errors import BlobioError, describe
from blobio.udig import udig_of

if TYPE_CHECKING:
    from blobio.transport.base import Transport

_BATCH, _BATCH_BYTES = 2000, 8 << 20


class Uploader:
    def __init__(self, transport: Transport, pin: str, algorithm: str) -> None:
        self.bytes_sent = 0
        self.is_stored: Callable[[str], bool] | None = None
        self._transport = transport
        self._pin = pin
        self._algorithm = algorithm
        self._waiting: dict[str, bytes] = {}
        self._size = 0

    def store(self, data: bytes) -> str:
        udig = udig_of(self._algorithm, data)
        if self.is_stored and self.is_stored(udig):
            return udig
        self._waiting[udig] = data
        self._size += len(data)
        if len(self._waiting) >= _BATCH or self._size >= _BATCH_BYTES:
            self.flush()
        return udig

    def flush(self) -> None:
        waiting, self._waiting, self._size = self._waiting, {}, 0
        if not waiting:
            return
        try:
            held = zip(waiting.items(), self._transport.hold(self._pin, list(waiting)), strict=True)
            lacking = [Blob(udig, len(data), data) for (udig, data), is_held in held if not is_held]
            for result in self._transport.stash_many(lacking):
                if isinstance(result, BlobioError):
                    raise result
        except OSError as error:  # of an fs: root, which must not pass for the file's being read
            raise BlobioError(f"cannot store: {describe(error)}") from None
        self.bytes_sent += sum(blob.size for blob in lacking)
