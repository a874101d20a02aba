"""Which posts a subscriber wants."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from blobio.posts.post import Post

_EVERYONE = "ALL"
_PREFIXES = ("v02.post", "v03")  # sr3's own default has no `post` after `v03`


def bound_topics(patterns: Sequence[str]) -> set[str]:
    """A pattern that names no version is one for the folders, in either version."""
    topics = set()
    for pattern in patterns or ["#"]:
        if pattern.partition(".")[0] in ("v02", "v03"):
            topics.add(pattern)
        else:
            topics |= {f"{prefix}.{pattern}" for prefix in _PREFIXES}
            topics |= set() if pattern.startswith("#") else {f"v03.post.{pattern}"}
    return topics


@dataclass
class Selection:
    rules: Sequence[tuple[bool, re.Pattern[str]]] = ()  # whether each accepts; the first decides
    cluster: str = ""
    gateway_for: Sequence[str] = ()
    keeps_removed: bool = False

    def wants(self, post: Post) -> bool:
        if post.is_removal and self.keeps_removed:
            return False
        return self._is_addressed(post) and self._is_accepted(post)

    def _is_addressed(self, post: Post) -> bool:
        if not self.cluster:
            return True
        if post.text("from_cluster") == self.cluster:  # our own data, come round again
            return False
        wanted = {name.strip() for name in post.text("to_clusters").split(",")} - {""}
        return not wanted or not wanted.isdisjoint((_EVERYONE, self.cluster, *self.gateway_for))

    def _is_accepted(self, post: Post) -> bool:
        for accepts, pattern in self.rules:
            if pattern.search(post.path) or pattern.search(unquote(post.url)):
                return accepts
        return not any(accepts for accepts, _ in self.rules)
