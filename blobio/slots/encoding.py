"""Erasure coding and hashing of segments, a batch at a time, on several cores."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from blobio.slots import parity
from blobio.slots.hashes import block_hash
from blobio.slots.layout import Shape
from blobio.slots.reader import Segment
from blobio.slots.segment_buffer import Chunk, SegmentBuffer
from blobio.unix.parallel import batched, cores

_BATCH_BYTES = 4 << 20  # of all the shares together
_WORTH_LOADING = 1 << 20
_MOST_SEGMENTS = 256
_MOST_THREADS = 3


class Batch(NamedTuple):
    """For each share number: what follows on in its data, and in its leaves."""

    runs: dict[int, list[Chunk]]
    leaves: dict[int, list[bytes]]
    segments: int
    last_salt: bytes


def encode_all(shape: Shape, segments: SegmentBuffer, numbers: Collection[int]) -> Iterator[Batch]:
    encoder = (parity.fastest if segments.size > _WORTH_LOADING else parity.with_zfec)(
        shape.k, shape.n
    )

    def encode(batch: list[Segment]) -> Batch:
        runs: dict[int, list[Chunk]] = {number: [] for number in numbers}
        leaves: dict[int, list[bytes]] = {number: [] for number in numbers}
        for salt, ciphertext in batch:
            lead, blocks = salt[: shape.salt_size], encoder(ciphertext)
            for number in numbers:
                runs[number] += lead, blocks[number]
                leaves[number].append(block_hash(lead, blocks[number]))
        return Batch(runs, leaves, len(batch), salt)

    each = shape.n * shape.segment_size // shape.k
    size = min(max(1, _BATCH_BYTES // max(each, 1)), _MOST_SEGMENTS)
    batches = batched(segments, size)
    # Too little to share out, or too much to hold.
    if segments.count <= size or each > _BATCH_BYTES:
        yield from map(encode, batches)
        return
    threads = min(cores(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:  # the encoders and SHA-256 release the GIL
        ahead: deque[Future[Batch]] = deque()
        for batch in batches:
            ahead.append(pool.submit(encode, batch))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
