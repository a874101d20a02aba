"""Mirroring into a blob service."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain

from blobio.blob import Blob
from blobio.errors import BlobioError, NotFound
from blobio.files.source import open_file, open_source
from blobio.posts.compose import blob_path
from blobio.posts.fetch.base import Chunks, Span
from blobio.posts.fetch.bio import read_blob
from blobio.posts.mirror.job import Job
from blobio.posts.mirror.staging import StagedFile
from blobio.posts.mirror.target import Target
from blobio.posts.post import Post
from blobio.transport.base import Transport

_IN_MEMORY = 128 << 10  # smaller blobs wait in memory, to share one round of puts


class ServiceTarget(Target):
    # A server announces our changes as its own, with no trace of where they began. In a ring, a
    # take and a put of one blob would chase each other for ever, unless the put can catch up.
    postpones_removals = True

    def __init__(self, transport: Transport, algorithm: str, staging: str) -> None:
        self._transport = transport
        self._algorithm = algorithm
        self.staging = staging

    def close(self) -> None:
        self._transport.close()

    def place_of(self, post: Post) -> str:
        if post.udig and (post.has_content or post.is_removal):
            return post.udig
        # A file's removal leaves its blob, which other files may share.
        return f"/{post.path}" if post.has_content else ""

    def holds(self, job: Job) -> bool:
        udig = job.post.udig or job.twin
        if is_here := bool(udig) and self._transport.keep_many([udig])[0]:
            job.location = udig
        return is_here

    def read(self, location: str, span: Span) -> Chunks:
        return read_blob(self._transport, location, span)

    def stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        name, start, rest = job.post.udig or self._algorithm, b"", iter(chunks)
        job.has_written = True
        for chunk in rest:
            start += chunk
            if len(start) > _IN_MEMORY:
                with (
                    StagedFile(self.staging, chain([start], rest)) as file,
                    open_file(file.path, name) as blob,
                ):
                    job.location = self._transport.put(blob)
                return
        job.staged = open_source(start, name)

    def commit(self, jobs: Sequence[Job], folder_times: dict[str, str]) -> None:
        small = {job: job.staged for job in jobs if isinstance(job.staged, Blob)}
        results = list(self._transport.put_many(small.values())) if small else []
        for job, result in zip(small, results, strict=True):
            if isinstance(result, BlobioError):
                job.failure = result
            else:
                job.location = result
        for job in jobs:
            if job.post.is_removal:
                job.location = job.post.udig
                try:
                    self._transport.remove(job.post.udig)
                    job.has_written = True
                except NotFound:
                    pass
                except BlobioError as error:
                    job.failure = error

    def served_as(self, location: str) -> str:
        return blob_path(location)
