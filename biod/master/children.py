"""Forking, reaping and respawning the master's children."""

from __future__ import annotations

import os
import time

from biod.process import signals
from biod.process.descriptors import close_all_but, table_size
from biod.process.scoreboard import BEAT, IS_WORKER
from biod.service import log
from biod.service.title import set_title
from blobio.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence
    from typing import NoReturn

    from biod.process.context import Context

    Job = tuple[Callable[[Context], None], list[int]]  # what to run, and the descriptors it needs

_SETTLED_AFTER = 1.0  # a child that dies sooner than this makes the next one wait longer
_FIRST_DELAY, _LONGEST_DELAY = 0.05, 2.0


class Signal:
    """A pipe whose closing tells children something. It closes by itself if the master dies."""

    def __init__(self) -> None:
        self.fd, self._writer = os.pipe()

    def send(self) -> None:
        if self._writer >= 0:
            os.close(self._writer)
            self._writer = -1

    def close(self) -> None:
        self.send()
        os.close(self.fd)


class Role:
    """A kind of child of which `wanted` should be alive. They leave when `retire` is sent."""

    def __init__(
        self,
        name: str,
        run: Callable[[Context], None],
        wanted: int = 1,
        descriptors: Iterable[int] = (),
    ) -> None:
        self.name = name
        self.run = run
        self.wanted = wanted
        self.descriptors = list(descriptors)
        self.retire = Signal()
        self.pids: dict[int, float] = {}
        self.not_before = 0.0
        self._delay = 0.0

    def stop(self) -> None:
        self.wanted = 0
        self.retire.send()

    def back_off(self, lifetime: float) -> None:
        self._delay = 0 if lifetime > _SETTLED_AFTER else max(_FIRST_DELAY, self._delay * 2)
        self._delay = min(self._delay, _LONGEST_DELAY)
        self.not_before = time.monotonic() + self._delay


class Children:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._alive: dict[int, tuple[int, Role, bool]] = {}  # its row, its role, and if respawned
        self.workers = 0

    def __len__(self) -> int:
        return len(self._alive)

    def fork(self, role: Role, jobs: Sequence[Job] = ()) -> tuple[int, OSError | None]:
        """Start a child for each job, or else one that runs the role and is respawned.

        Return how many were started, and why no more were.
        """
        context = self._context
        shared = [context.records, context.chores, context.lifeline, role.retire.fd]
        plans = [
            (context.board.allot(), sorted(shared + descriptors), run)
            for run, descriptors in jobs or [(role.run, role.descriptors)]
        ]
        pids, failure, end = [], None, table_size()
        # After each fork, every page that the master writes is copied. So it does nothing between.
        try:
            for plan in plans:
                pids.append(os.fork() or self._become(role, end, *plan))
        except OSError as error:
            failure = error
        for pid, (index, _, _) in zip(pids, plans, strict=False):
            self._alive[pid] = index, role, not jobs
            self.workers += role.name == "worker"
            if not jobs:
                role.pids[pid] = time.monotonic()
        for index, _, _ in plans[len(pids) :]:
            context.board.release(index)
        return len(pids), failure

    def _become(
        self, role: Role, end: int, index: int, keep: list[int], run: Callable[[Context], None]
    ) -> NoReturn:
        status = 1
        try:
            signals.stop_waking()
            close_all_but(keep, end)
            context = self._context
            context.row, context.row_index = context.board.row(index), index
            context.row[IS_WORKER] = role.name == "worker"
            context.retire = role.retire.fd
            log.role = role.name
            set_title(role.name)
            run(context)
            status = 0
        except SystemExit:
            pass
        except BaseException as error:
            log.crash(error)
        finally:
            os._exit(status)

    def replenish(self, role: Role, room: int = 1) -> None:
        for _ in range(min(room, role.wanted - len(role.pids))):
            if time.monotonic() < role.not_before:
                return
            if error := self.fork(role)[1]:
                log.error(f"cannot fork the {role.name}: {describe(error)}")
                role.back_off(0)

    def reap(self) -> None:
        while self._alive:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            if pid not in self._alive:  # an orphan, handed to us as a container's first process
                continue
            index, role, is_respawned = self._alive.pop(pid)
            self._context.board.release(index)
            self.workers -= role.name == "worker"
            if is_respawned:
                role.back_off(time.monotonic() - role.pids.pop(pid))
            if status:
                code = os.waitstatus_to_exitcode(status)
                ending = f"was killed by signal {-code}" if code < 0 else f"exited with {code}"
                log.error(f"{role.name} {pid} {ending}")
                self._context.ask_arborist(b"sweep")

    def kill_hung(self, patience: float) -> None:
        beats = self._context.board.column(BEAT)
        oldest_allowed = time.monotonic_ns() - patience * 1e9
        for pid, (index, role, _) in self._alive.items():
            if 0 < beats[index] < oldest_allowed:
                log.error(f"{role.name} {pid} made no progress for {patience:g} s; killing it")
                beats[index] = 0
                os.kill(pid, signals.KILL)

    def has_idle(self, role: Role) -> bool:
        beats = self._context.board.column(BEAT)
        return any(not beats[self._alive[pid][0]] for pid in role.pids)

    def kill_all(self) -> None:
        for pid in self._alive:
            os.kill(pid, signals.KILL)

    def wait(self, seconds: float, is_done: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + seconds
        while True:
            self.reap()
            if is_done() or time.monotonic() >= deadline:
                return is_done()
            time.sleep(0.005)
