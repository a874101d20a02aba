"""What the subscriber needs of the place that it mirrors into."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

from blobio.blob import Closing
from blobio.posts.fetch.base import Chunks, Span
from blobio.posts.mirror.job import Job
from blobio.posts.post import Post


class Target(Closing):
    """`holds`, `read` and `stage` run in any thread, and the rest in the main one."""

    staging: str  # a folder for unfinished work
    has_folders = False  # if so, places are paths in a tree, which the next hop can read whole
    postpones_removals = False  # if so, a post that soon follows cancels the removal

    def place_of(self, post: Post) -> str:
        """Name what the post is about, or return "" if that means nothing here."""
        raise NotImplementedError

    def inspect(self, place: str) -> tuple[os.stat_result | None, str]:
        """Return the status of what is at a path, and its target if it is a link."""
        return None, ""

    def holds(self, job: Job) -> bool:
        """Is the data, checked as far as it can be, already where it belongs?"""
        raise NotImplementedError

    def read(self, location: str, span: Span) -> Chunks:
        raise NotImplementedError

    def stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        """Take in all the data, but let nobody see it if the chunks end in an error."""
        raise NotImplementedError

    def commit(self, jobs: Sequence[Job], folder_times: dict[str, str]) -> None:
        """Make each job's change durable, and set its `location` or its `failure`."""
        raise NotImplementedError

    def served_as(self, location: str) -> str:
        """Return the path at which the next hop finds what is here."""
        return location

    def full_name(self, location: str) -> str:
        """Return the name by which another program finds what is here."""
        return location
