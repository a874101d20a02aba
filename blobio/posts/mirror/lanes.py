"""The download threads. Each server has its own, so that a slow one holds up no other."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Callable

from blobio.errors import Unavailable
from blobio.posts.fetch.base import Origin, Policy
from blobio.posts.fetch.fetcher import Fetcher
from blobio.posts.mirror.job import STALL, Job

_IDLE_SECONDS = 5.0  # after which a thread ends, and its connection with it
_BACKLOG = 8  # the jobs kept for each thread of a silent server
_LONGEST_SHELVING = 15.0


class _Lane:
    def __init__(self) -> None:
        self.queue: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self.threads = 0
        self.running: set[Job] = set()


class Lanes:
    def __init__(self, policy: Policy, width: int, work: Callable[[Job, Fetcher], None]) -> None:
        self.finished: deque[Job] = deque()
        self._policy = policy
        self._width = width
        self._work = work
        self._lanes: dict[Origin | None, _Lane] = {}
        self._lock = threading.Lock()  # over the lanes and their counts of threads

    def submit(self, job: Job) -> None:
        with self._lock:
            lane = self._lanes.get(job.origin) or self._lanes.setdefault(job.origin, _Lane())
            lane.queue.put(job)
            if lane.threads < min(self._width, len(lane.running) + lane.queue.qsize()):
                threading.Thread(target=self._serve, args=(job.origin, lane), daemon=True).start()
                lane.threads += 1

    def relieve(self, has_rival: Callable[[Job], bool]) -> None:
        """Keep a silent server from holding up others, but leave it work for when it answers."""
        now = time.monotonic()
        with self._lock:
            lanes = list(self._lanes.values())
        for lane in lanes:
            stalled = [job for job in lane.running.copy() if job.is_stalled(now)]
            failed = [job for job in stalled if has_rival(job) and job.abandon(now)]
            waiting = _drain(lane.queue) if len(stalled) >= self._width else []
            for at, job in enumerate(waiting):
                if has_rival(job):
                    failed.append(job)
                elif at < _BACKLOG * self._width:
                    lane.queue.put(job)
                else:  # this is no failure of its own, so it costs no attempt
                    job.postpone(min(now - stalled[0].silent_since, _LONGEST_SHELVING))
                    self.finished.append(job)
            for job in failed:
                job.failure = Unavailable(f"the server has been silent for {STALL:g} s")
                self.finished.append(job)

    def _serve(self, origin: Origin | None, lane: _Lane) -> None:
        with Fetcher(self._policy) as fetcher:
            while job := self._next(origin, lane):
                lane.running.add(job)
                try:
                    self._work(job, fetcher)
                except Exception as error:  # whatever a stranger's server makes a library raise
                    if not job.is_abandoned:
                        job.failure = error
                lane.running.remove(job)
                if not job.is_abandoned:
                    self.finished.append(job)

    def _next(self, origin: Origin | None, lane: _Lane) -> Job | None:
        while True:
            try:
                return lane.queue.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    if lane.queue.empty():
                        lane.threads -= 1
                        if not lane.threads:
                            del self._lanes[origin]
                        return None


def _drain(jobs: queue.SimpleQueue[Job]) -> list[Job]:
    drained = []
    try:
        while True:
            drained.append(jobs.get_nowait())
    except queue.Empty:
        return drained
