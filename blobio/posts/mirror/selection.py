"""Which posts a subscriber wants, and where it wants them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

from blobio.posts.mirror.layout import Layout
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


class Rule(NamedTuple):
    pattern: re.Pattern[str]
    layout: Layout | None  # None to reject
    is_from_sr3: bool = False  # which matches from the start of the URL, and nowhere else

    def match(self, post: Post) -> re.Match[str] | None:
        if self.is_from_sr3:
            joint = "" if post.base_url.endswith("/") else "/"
            return self.pattern.match(post.base_url + joint + post.relative_path.removeprefix("/"))
        return self.pattern.search(post.path) or self.pattern.search(unquote(post.url))


@dataclass
class Selection:
    rules: Sequence[Rule]  # the first to match decides
    otherwise: Layout | None
    cluster: str = ""
    gateway_for: Sequence[str] = ()
    keeps_removed: bool = False

    def route(self, post: Post, arrival: float) -> Post | None:
        """Return the post, and each other reading of it, with its path here; or None."""
        if not self._is_addressed(post):
            return None
        layout, match = self.otherwise, None
        for rule in self.rules:
            if match := rule.match(post):
                layout = rule.layout
                break
        routed = layout.apply(post, match, arrival) if layout else None
        if routed and routed.alternative:
            routed.alternative = self.route(routed.alternative, arrival)
        return routed

    def ignores(self, post: Post) -> bool:
        return post.is_removal and self.keeps_removed

    def _is_addressed(self, post: Post) -> bool:
        if not self.cluster:
            return True
        if post.text("from_cluster") == self.cluster:  # our own data, come round again
            return False
        wanted = {name.strip() for name in post.text("to_clusters").split(",")} - {""}
        return not wanted or not wanted.isdisjoint((_EVERYONE, self.cluster, *self.gateway_for))
