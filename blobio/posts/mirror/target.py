"""What the subscriber needs of the place that it mirrors into."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from blobio.blob import Closing
from blobio.posts.fetch.base import Chunks, Span
from blobio.posts.mirror.job import Job
from blobio.posts.post import Post


class Target(Closing):
    """`commit` runs in the main thread, and `holds`, `read` and `stage` in any."""

    staging: str  # a folder for unfinished work
    postpones_removals = False  # if so, a post that soon follows cancels the removal

    def place_of(self, post: Post) -> str:
        """Name what the post is about, or return "" if that means nothing here."""
        raise NotImplementedError

    def former_places(self, post: Post) -> list[str]:
        """Return where a moved file may have been, the likeliest first."""
        return []

    def holds(self, job: Job) -> bool:
        """Is the data, verified, already where it belongs? If so, set `job.location`."""
        raise NotImplementedError

    def read(self, location: str, span: Span) -> Chunks:
        raise NotImplementedError

    def stage(self, job: Job, chunks: Iterable[bytes]) -> None:
        """Take in all the data, but let nobody see it if the chunks end in an error."""
        raise NotImplementedError

    def commit(self, jobs: Sequence[Job]) -> None:
        """Make each job's change durable, and set its `location` or its `failure`."""
        raise NotImplementedError

    def served_as(self, location: str) -> str:
        """Return the path at which the next hop finds what is here."""
        return location
