"""A download thread's work on one post: get its data, from here if possible, and check it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

from blobio.errors import BlobioError, Refused, VerificationError
from blobio.posts import sums
from blobio.posts.fetch.base import Chunks, Span
from blobio.posts.fetch.fetcher import Fetcher
from blobio.posts.mirror.blocks import Blocks, read_file
from blobio.posts.mirror.checks import check_size, checked
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.target import Target
from blobio.posts.post import Block

_SR3_BUFFER = 1 << 20

Sink = Callable[[Iterable[bytes]], None]


class Downloader:
    def __init__(self, target: Target, blocks: Blocks, max_size: int) -> None:
        self._target = target
        self._blocks = blocks
        self._max_size = max_size

    def __call__(self, job: Job, fetcher: Fetcher) -> None:
        post = job.post
        try:
            self._obtain(job, fetcher)
        except (Refused, VerificationError) as first:
            if post.alternative is None or job.assembly:
                raise
            job.post = post.alternative
            try:
                self._obtain(job, fetcher)
            except (Refused, VerificationError):
                job.post = post
                raise first from None

    def _obtain(self, job: Job, fetcher: Fetcher) -> None:
        if job.post.block:
            self._obtain_block(job, job.post.block, fetcher)
        elif not self._target.holds(job):
            stage = partial(self._stage, job)
            copies = (self._target.read(copy, None) for copy in job.copies)
            if not (job.copies and _copy_any(job, copies, stage)):
                with closing(self._download(job, fetcher, None)) as chunks:
                    stage(checked(job.post, chunks))

    def _obtain_block(self, job: Job, block: Block, fetcher: Fetcher) -> None:
        post, keep = job.post, partial(self._blocks.keep, job, block.number)
        span = block.offset, post.size or 0
        copies = [read_file(path) for path in self._blocks.copies(job, block.number)]
        copies += [self._target.read(copy, span) for copy in job.copies]
        try:
            if not (post.sum.covers_content and _copy_any(job, copies, keep)):
                with closing(self._download(job, fetcher, span)) as chunks:
                    keep(checked(post, chunks))
        except VerificationError:
            if not block.is_from_sr3:
                raise
            # sr3 sums whole buffers from the block's start, until it has read offset + length.
            summed = -(-sum(span) // _SR3_BUFFER) * _SR3_BUFFER
            with closing(self._download(job, fetcher, (block.offset, summed))) as chunks:
                keep(checked(post, chunks, may_overrun=True))
        if self._blocks.claim_if_whole(job, block.total):
            job.post = replace(post, block=None, size=None, sum=sums.Sum(sums.ON_ARRIVAL, ""))
            self._stage(job, self._blocks.joined(job, block.total))
        else:
            job.outcome = Outcome.BLOCK_KEPT

    def _stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        is_described = job.post.size is not None and job.post.sum.method != sums.ON_ARRIVAL
        self._target.stage(job, chunks if is_described else self._described(job, chunks))

    def _described(self, job: Job, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Fill in the size and the sum that the post left to its receiver."""
        post, size = job.post, 0
        method = sums.MD5 if post.sum.value == sums.MD5 else sums.SHA512
        hasher = (
            sums.new_hasher(method) if post.sum.method in (sums.ON_ARRIVAL, sums.LINK) else None
        )
        for chunk in chunks:
            size += len(chunk)
            check_size(size, self._max_size)
            if hasher:
                hasher.update(chunk)
            yield chunk
        checksum = sums.Sum(method, hasher.hexdigest()) if hasher else post.sum
        job.post = replace(post, size=size, sum=checksum)

    def _download(self, job: Job, fetcher: Fetcher, span: Span) -> Chunks:
        job.listen()
        try:
            with closing(fetcher.read(job.post.url, span)) as chunks:
                for chunk in chunks:
                    job.stop_listening()
                    yield chunk
                    job.listen()
        finally:
            job.stop_listening()


def _copy_any(job: Job, copies: Iterable[Chunks], sink: Sink) -> bool:
    for copy in copies:
        try:
            with closing(copy):
                sink(checked(job.post, copy))
        except (BlobioError, OSError):  # it has changed or gone since it was noted
            continue
        return True
    return False
