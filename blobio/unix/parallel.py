"""Work spread over forked processes, with results in order and in bounded memory."""

from __future__ import annotations

import itertools
import os

from blobio.errors import BlobioError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable, Iterator
    from multiprocessing.connection import Connection
    from typing import Any, TypeVar

    Task = TypeVar("Task")
    Result = TypeVar("Result")

_MOST_AHEAD = 64  # tasks finished while an earlier one is still running


def cores() -> int:
    return len(os.sched_getaffinity(0))


def batched(
    items: Iterable[Task], most: int, weight: Callable[[Task], int] = lambda _: 0, limit: int = 1
) -> Iterator[list[Task]]:
    """Group items: at most `most` together, and only until their weights reach the limit."""
    batch, total = [], 0
    for item in items:
        batch.append(item)
        total += weight(item)
        if len(batch) == most or total >= limit:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def parallel_map(
    work: Callable[[Task, Callable[[int], None]], Result],
    tasks: Iterable[Task],
    jobs: int,
    advance: Callable[[int], None],
) -> Generator[Result]:
    """Yield `work(task, advance)` for each task. A single task is done without forking."""
    tasks = iter(tasks)
    first = list(itertools.islice(tasks, jobs))
    if len(first) < 2:
        yield from (work(task, advance) for task in itertools.chain(first, tasks))
        return
    workers: dict[Connection[Any, Any], int] = {}
    try:
        for _ in first:
            _fork_worker(work, workers)
        yield from _distribute(itertools.chain(first, tasks), list(workers), advance)
    finally:
        import signal

        for pipe, pid in workers.items():
            pipe.close()
            os.kill(pid, signal.SIGTERM)
        for pid in workers.values():
            os.waitpid(pid, 0)


def _distribute(
    tasks: Iterator[Task], idle: list[Connection[Any, Any]], advance: Callable[[int], None]
) -> Iterator[Any]:
    from multiprocessing.connection import wait

    busy: dict[Connection[Any, Any], int] = {}
    finished: dict[int, Any] = {}
    given = taken = 0
    while True:
        for task in itertools.islice(tasks, min(len(idle), taken + _MOST_AHEAD - given)):
            pipe = idle.pop()
            pipe.send(task)
            busy[pipe] = given
            given += 1
        if not busy:
            return
        ready = wait(list(busy))
        for pipe in [pipe for pipe in busy if pipe in ready]:
            try:
                kind, value = pipe.recv()
            except (EOFError, OSError):
                raise BlobioError("a worker process died") from None
            if kind == "progress":
                advance(value)
            else:
                finished[busy.pop(pipe)] = kind, value
                idle.append(pipe)
        while taken in finished:
            kind, value = finished.pop(taken)
            if kind == "error":
                raise value
            taken += 1
            yield value


def _fork_worker(work: Callable[..., object], workers: dict[Connection[Any, Any], int]) -> None:
    import signal
    from multiprocessing.connection import Pipe

    ours, theirs = Pipe()
    if pid := os.fork():
        theirs.close()
        workers[ours] = pid
        return
    try:
        # The parent passes an interrupt on as TERM, which unwinds so that drafts are removed.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        for pipe in (ours, *workers):
            pipe.close()
        while True:
            task = theirs.recv()
            try:
                theirs.send(("result", work(task, lambda n: theirs.send(("progress", n)))))
            except Exception as error:
                theirs.send(("error", error))
    finally:
        os._exit(0)
