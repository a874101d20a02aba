"""Fetching, verifying and decoding the segments of one version."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from functools import partial

import zfec

from blobio.errors import BlobioError, SourceChanged
from blobio.slots import hashes, merkle, patience
from blobio.slots.blocks import Block, data_span, node_span, require_root, split_blocks, windows
from blobio.slots.calls import Calls
from blobio.slots.keys import crypt
from blobio.slots.layout import Version
from blobio.slots.share import Share
from blobio.slots.survey import Survey

Segment = tuple[bytes, bytes]  # a salt and ciphertext


def _fetch_blocks(share: Share, window: range) -> list[Block]:
    front, shape = share.signed, share.signed.version.shape
    places = merkle.flanks(shape.width, window.start, window.stop)
    data, *nodes = share.fetch([data_span(front, window), *(node_span(front, p) for p in places)])
    blocks = split_blocks(shape, data)
    leaves = (hashes.block_hash(*block) for block in blocks)
    known = dict(zip(places, nodes, strict=True))
    require_root(front, share.number, merkle.root_from(shape.width, window.start, leaves, known))
    return blocks


class Reader:
    def __init__(self, survey: Survey, version: Version) -> None:
        self.survey = survey
        self.version = version
        self._decoder = zfec.Decoder(version.shape.k, version.shape.n)
        self._slow: set[Share] = set()
        self._patience = patience.BLOCKS
        self._latest: tuple[int, Segment] | None = None

    def plaintext(self, read_key: bytes, start: int, end: int) -> Iterator[bytes]:
        """Yield the verified bytes of a range, cut to the file's end."""
        shape = self.version.shape
        if start >= (end := min(end, shape.size)):
            return
        first = start // shape.segment_size
        at = first * shape.segment_size
        for salt, ciphertext in self.segments(first, -(-end // shape.segment_size)):
            plain = crypt(hashes.data_key(salt, read_key), ciphertext)
            yield plain[max(start - at, 0) : end - at]
            at += len(plain)

    def segments(self, first: int, end: int) -> Iterator[Segment]:
        if self._latest and (first, end) == (self._latest[0], self._latest[0] + 1):
            yield self._latest[1]  # an edit wants both ends of the same segment
            return
        fetches = (_Fetch(self, window) for window in windows(self.version.shape, first, end))
        ahead = next(fetches, None)
        while fetch := ahead:
            blocks = fetch.finish()
            ahead = next(fetches, None)
            for at, index in enumerate(fetch.window):
                self._latest = index, self._decode(index, {n: blocks[n][at] for n in blocks})
                yield self._latest[1]

    def _decode(self, index: int, blocks: dict[int, Block]) -> Segment:
        numbers = sorted(blocks)
        pieces: Sequence[bytes | memoryview] = [blocks[number][1] for number in numbers]
        if numbers[-1] >= len(numbers):  # else they are the segment's own pieces
            pieces = self._decoder.decode(tuple(pieces), tuple(numbers))
        salt = blocks[numbers[0]][0] or self.version.salt
        return salt, b"".join(pieces)[: self.version.shape.segment_length(index)]

    def candidates(self) -> list[Share]:
        """Low numbers need no decoding."""
        shares = self.survey.versions().get(self.version, [])
        return sorted(shares, key=lambda share: (share in self._slow, share.number))

    def await_any(
        self, calls: Calls[Share, list[Block]], others_took: float | None
    ) -> tuple[Share, list[Block] | BlobioError] | None:
        """`others_took` is how long the first share of this window took, if one has come."""
        done = calls.next(self._patience + 2 * (others_took or 2 * self._patience))
        if done is None:
            self._slow |= calls.pending
            self._patience *= 2  # if all are slow, asking more of them does not help
        return done

    def shortage(self) -> BlobioError:
        if self.survey.is_outdated:
            return SourceChanged(f"{self.survey.index}: changed while it was being read; try again")
        return self.survey.shortage(self.version)


class _Fetch:
    """Gets k shares' blocks for one window. A share that is bad or slow gets a stand-in."""

    def __init__(self, reader: Reader, window: range) -> None:
        self.window = window
        self._reader = reader
        self._k = reader.version.shape.k
        self._calls: Calls[Share, list[Block]] = Calls()
        self._blocks: dict[int, list[Block]] = {}
        self._written_off: set[Share] = set()
        self._started = time.monotonic()
        self._ask_enough()

    def _ask_enough(self) -> None:
        calls = self._calls
        expected = {share.number for share in calls.pending - self._written_off} | {*self._blocks}
        if len(expected) >= self._k:
            return
        for share in self._reader.candidates():
            if share.number not in expected and share not in calls.pending:
                expected.add(share.number)
                calls.start(share, partial(_fetch_blocks, share, self.window), share.is_at_hand)
                if len(expected) == self._k:
                    return

    def finish(self) -> dict[int, list[Block]]:
        reader, took = self._reader, None
        while len(self._blocks) < self._k:
            self._ask_enough()
            if not self._calls.pending:
                if reader.survey.is_outdated or not reader.survey.gather_the_rest():
                    raise reader.shortage()
            elif (done := reader.await_any(self._calls, took)) is None:
                self._written_off |= self._calls.pending
            elif isinstance(done[1], BlobioError):
                reader.survey.discard(done[0], done[1])
            else:
                self._blocks[done[0].number] = done[1]
                took = took or time.monotonic() - self._started
        return self._blocks
