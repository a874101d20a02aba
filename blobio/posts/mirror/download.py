"""A download thread's work on one post: get its data, from here if possible, and check it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from blobio.errors import BlobioError, NotFound, Refused, VerificationError
from blobio.posts import sums
from blobio.posts.fetch.base import Chunks, Span
from blobio.posts.fetch.fetcher import Fetcher
from blobio.posts.message import Malformed
from blobio.posts.mirror.blocks import Blocks, read_file
from blobio.posts.mirror.checks import check_size, checked
from blobio.posts.mirror.job import Job, Outcome
from blobio.posts.mirror.target import Target
from blobio.posts.parse import join_url
from blobio.posts.post import BLOCK_PATH, Block, Post

_SR3_BUFFER = 1 << 20

Sink = Callable[[Iterable[bytes]], None]


class Downloader:
    def __init__(self, target: Target, blocks: Blocks, max_size: int) -> None:
        self._target = target
        self._blocks = blocks
        self._max_size = max_size

    def __call__(self, job: Job, fetcher: Fetcher) -> None:
        if job.post.is_removal:
            self._confirm_gone(job, fetcher)
            return
        first, refusals = job.post, []
        reading: Post | None = first
        while reading:
            job.post = reading
            try:
                self._obtain(job, fetcher)
                return
            except (Refused, VerificationError, Malformed) as error:
                if job.assembly:
                    raise
                refusals.append(error)
            reading = reading.alternative
        job.post = first
        raise next((each for each in refusals if not isinstance(each, Malformed)), refusals[0])

    def _confirm_gone(self, job: Job, fetcher: Fetcher) -> None:
        """Only the source can say whether a move took this name, or another that ends alike."""
        with suppress(NotFound), closing(_download(job, fetcher, job.post.url, None)) as chunks:
            next(chunks, None)
            job.outcome = Outcome.NEEDLESS

    def _obtain(self, job: Job, fetcher: Fetcher) -> None:
        post = job.post
        if post.block:
            self._obtain_block(job, post.block, fetcher)
        elif not self._target.holds(job):
            stage = partial(self._stage, job)
            inline = [] if post.content is None else [(part for part in [post.content])]
            if not _copy_any(job, inline + job.copies, stage):
                with closing(_download(job, fetcher, post.url, None)) as chunks:
                    stage(checked(post, chunks))

    def _obtain_block(self, job: Job, block: Block, fetcher: Fetcher) -> None:
        post, keep = job.post, partial(self._blocks.keep, job, block.number)
        span = block.offset, post.size or 0
        copies: list[Chunks] = []
        if post.sum.covers_content:
            copies = [*map(read_file, self._blocks.copies(job, block.number)), *job.copies]
        if relayed := post.text(BLOCK_PATH):
            copies.append(_download(job, fetcher, join_url(post.base_url, relayed), None))
        try:
            if not _copy_any(job, copies, keep):
                with closing(_download(job, fetcher, post.url, span)) as chunks:
                    keep(checked(post, chunks))
        except VerificationError:
            if not block.is_from_sr3:
                raise
            # sr3 sums whole buffers from the block's start, until it has read offset + length.
            summed = -(-sum(span) // _SR3_BUFFER) * _SR3_BUFFER
            with closing(_download(job, fetcher, post.url, (block.offset, summed))) as chunks:
                keep(self._described(job, checked(post, chunks, may_overrun=True), sums.SHA512))
        if self._blocks.claim_if_whole(job, block.total):
            job.post = replace(post, block=None, size=None, sum=sums.Sum(sums.ON_ARRIVAL, ""))
            self._stage(job, self._blocks.joined(job, block.total))
            if job.staged and self._target.holds(job):  # a needless write could be posted again
                job.staged.close()
                job.staged = None
        else:
            job.outcome = Outcome.BLOCK_KEPT

    def _stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        checksum = job.post.sum
        if checksum.method in (sums.ON_ARRIVAL, sums.LINK):
            method = sums.MD5 if checksum.value == sums.MD5 else sums.SHA512
            chunks = self._described(job, chunks, method)
        elif job.post.size is None:
            chunks = self._described(job, chunks, "")
        self._target.stage(job, chunks)

    def _described(self, job: Job, chunks: Iterable[bytes], method: str) -> Iterator[bytes]:
        """Fill in the size, and with a `method` the sum, that the post left to its receiver."""
        hasher, size = sums.new_hasher(method) if method else None, 0
        for chunk in chunks:
            size += len(chunk)
            check_size(size, self._max_size)
            if hasher:
                hasher.update(chunk)
            yield chunk
        checksum = sums.Sum(method, hasher.hexdigest()) if hasher else job.post.sum
        job.post = replace(job.post, size=size, sum=checksum)


def _download(job: Job, fetcher: Fetcher, url: str, span: Span) -> Chunks:
    job.listen()
    try:
        with closing(fetcher.read(url, span)) as chunks:
            for chunk in chunks:
                job.stop_listening()
                yield chunk
                job.listen()
    finally:
        job.stop_listening()


def _copy_any(job: Job, copies: Iterable[Chunks], sink: Sink) -> bool:
    """Each copy can be read only once, so it is tried only for a post's first reading."""
    job.copies = []
    for copy in copies:
        try:
            with closing(copy):
                sink(checked(job.post, copy))
        except (BlobioError, OSError):  # it has changed or gone since it was noted
            continue
        return True
    return False
