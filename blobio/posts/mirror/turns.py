"""Who goes next. Posts that could clash take turns, and the same data is fetched once."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from blobio.posts.mirror.job import Job

Key = tuple[str, str]
PLACE, TREE, DATA = "place", "tree", "data"


class _Line:
    __slots__ = ("group", "holders", "waiting")

    def __init__(self) -> None:
        self.holders = 0
        self.group = ""
        self.waiting: deque[tuple[Job, str]] = deque()

    def admits(self, group: str) -> bool:
        return not self.holders or (group != "" and group == self.group)

    def hold(self, group: str) -> None:
        self.holders += 1
        self.group = group


class Turns:
    """A job joins all its lines at once, and each is served in order, so none waits in a circle."""

    def __init__(self) -> None:
        self._lines: dict[Key, _Line] = {}
        self._keys: dict[Job, list[Key]] = {}

    def __len__(self) -> int:
        return len(self._keys)

    def enter(self, job: Job, claims: dict[Key, str]) -> bool:
        """Return whether the job may begin. Jobs that claim a key for one group may share it."""
        self._keys[job] = list(claims)
        for key, shared_with in claims.items():
            line = self._lines.get(key) or self._lines.setdefault(key, _Line())
            if not line.waiting and line.admits(shared_with):
                line.hold(shared_with)
            else:
                line.waiting.append((job, shared_with))
                job.awaited += 1
        return not job.awaited

    def leave(self, job: Job, has_data: bool) -> Iterator[Job]:
        """Yield the jobs that may begin now. Once the data is here, all who want it may copy it."""
        for key in self._keys.pop(job):
            line = self._lines[key]
            line.holders -= 1
            is_free = has_data and key[0] == DATA
            while line.waiting and (is_free or line.admits(line.waiting[0][1])):
                follower, group = line.waiting.popleft()
                line.hold(group)
                follower.awaited -= 1
                if not follower.awaited:
                    yield follower
            if not line.holders:
                del self._lines[key]

    def has_rival(self, job: Job) -> bool:
        """Is a new post that needs nothing of this one's server waiting for it?"""
        return any(
            rival.origin != job.origin and not rival.attempts
            for key in self._keys.get(job, ())
            for rival, _ in self._lines[key].waiting
        )
