"""What is remembered of a place: the newest post that was obeyed there."""

from __future__ import annotations

import time
from typing import NamedTuple

from blobio.posts.post import REMOVED, Post

_SKEW = 60 * 10**9


def stamps_after(post: Post) -> tuple[str, str]:
    """Return the span of the stamps that outdate a post.

    One post from a wrong clock must not shut out all the right ones until its time has come.
    """
    limit = f"{time.time_ns() + _SKEW:021d}"
    return post.stamp, limit if post.stamp <= limit else "a"


class Record(NamedTuple):
    stamp: str = ""
    fingerprint: str = ""
    location: str = ""
    mode: str = ""
    mtime: str = ""
    source: str = ""  # the base URL that first brought this
    name: str = ""  # the path that was announced

    @staticmethod
    def of(post: Post, location: str) -> Record:
        facts = post.text("mode"), post.text("mtime"), post.base_url, post.name
        return Record(post.stamp, post.fingerprint, location, *facts)

    @property
    def is_present(self) -> bool:
        return bool(self.location) and self.fingerprint != REMOVED

    def outdates(self, post: Post) -> bool:
        """Several names may share a place, and a removal is about its own name alone."""
        if self.name and self.name != post.name:
            if post.is_removal and post.path != post.name:
                return self.is_present
            if not self.is_present and self.name != self.location:
                return False
        after, until = stamps_after(post)
        return after < self.stamp <= until

    def is_restated_by(self, post: Post) -> bool:
        """Each source of the same data has its own time for it, which is no news."""
        return (
            self.fingerprint == post.fingerprint != ""
            and self.mode == post.text("mode")
            and (self.mtime == post.text("mtime") or self.source != post.base_url)
        )


NO_RECORD = Record()
