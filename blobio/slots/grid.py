"""A grid: the servers that slots are spread over."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import chain
from typing import TYPE_CHECKING

from blobio.blob import SMALL, Closing
from blobio.client import DEFAULT_TIMEOUT, new_dialer
from blobio.errors import UsageError
from blobio.slots.caps import MDMF, READ, SDMF, WRITE, Cap, key_of, make_cap
from blobio.slots.hashes import HASH_SIZE, fingerprint
from blobio.slots.keys import Signer
from blobio.slots.layout import Shape
from blobio.slots.members import Members, read_members
from blobio.slots.policy import Policy
from blobio.slots.segment_buffer import SegmentBuffer, chunks_of
from blobio.slots.server import Server
from blobio.slots.slot import Slot
from blobio.slots.writer import Writer
from blobio.transport.connection import Dialer

if TYPE_CHECKING:
    from blobio.files.source import Data

MOST_SHARES = 255
_KEYS_KEPT = 64


def connect(
    grid: Members | None = None,
    *,
    timeout: float | None = DEFAULT_TIMEOUT,
    happy: int | None = None,
    lease_secret: bytes | None = None,
) -> Grid:
    """Use these servers: addresses in a list or joined by commas, a grid file, or $BLOBIO_GRID.

    `timeout` is the longest silence to bear, in seconds. A write fails unless `happy` distinct
    servers hold it; if that is under a majority, it needs no quorum, and may be lost.
    `lease_secret` is 32 bytes that make this client's leases its own.
    """
    if timeout is not None and not timeout > 0:
        raise UsageError("timeout must be above 0, or None")
    if happy is not None and happy < 1:
        raise UsageError("happy must be at least 1")
    if lease_secret is not None and (
        not isinstance(lease_secret, bytes) or len(lease_secret) != HASH_SIZE
    ):
        raise UsageError(f"lease_secret must be {HASH_SIZE} bytes")
    return Grid(grid, lambda address: new_dialer(address, timeout), Policy(happy, lease_secret))


class Grid(Closing):
    """Get one from `connect`. It dials each server when first needed. Threads may share it."""

    def __init__(self, grid: Members | None, dial: Callable[[str], Dialer], policy: Policy) -> None:
        self._servers = [Server(dial(address), pin) for address, pin in read_members(grid).items()]
        self._policy = policy
        self._writer_for = lru_cache(_KEYS_KEPT)(partial(Writer, self._servers, policy=policy))

    def close(self) -> None:
        self._writer_for.cache_clear()
        for server in self._servers:
            server.close()

    def open(self, cap: str | Cap) -> Slot:
        """Return a handle. No server is asked until it is used."""
        return Slot(self._servers, Cap(cap), self._policy, self._writer_for)

    def create(
        self, data: Data = b"", *, format: str | None = None, k: int = 3, n: int = 10
    ) -> Slot:
        """Make a slot, of which any `k` of `n` shares give the contents.

        `format` is `sdmf` or `mdmf`. By default it is MDMF if `data` is over 1 MiB.
        """
        if format not in (None, SDMF, MDMF):
            raise UsageError("the format is sdmf or mdmf")
        if not (isinstance(k, int) and isinstance(n, int) and 1 <= k <= n <= MOST_SHARES):
            raise UsageError(f"k and n must be whole numbers with 1 <= k <= n <= {MOST_SHARES}")
        if (self._policy.happy or 0) > n:
            raise UsageError(f"{n} shares cannot be on {self._policy.happy} distinct servers")
        chunks, start, size = chunks_of(data), [], 0
        while size <= SMALL and (chunk := next(chunks, None)) is not None:
            start.append(chunk)
            size += len(chunk)
        shape = Shape.usual(format or (MDMF if size > SMALL else SDMF), k, n)
        signer = Signer.generate()
        cap = make_cap(shape.format, WRITE, signer.write_key, fingerprint(signer.public_key))
        with SegmentBuffer(data) as segments:
            segments.encrypt(chain(start, chunks), shape, key_of(cap, READ))
            first = self._writer_for(cap).create(signer, shape, segments)
        return Slot(self._servers, cap, self._policy, self._writer_for, first)
