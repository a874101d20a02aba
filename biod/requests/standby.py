"""Leaving a stream of small puts to one worker for each core, so that they queue and are grouped.

Spread over the whole pool, each put would pay for its own append, sync and change of process.
"""

from __future__ import annotations

import select

from biod.process.scoreboard import CONNECTIONS, GROUPED, IS_WORKER
from blobio.unix.parallel import cores

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from biod.process.context import Context

_LONGEST_REST = 20  # milliseconds


class Standby:
    """Workers rank by their rows on the scoreboard, so the first few never stand by."""

    def __init__(self, context: Context, exits: Iterable[int]) -> None:
        self._board, self._rank = context.board, context.row_index
        self._enough = cores()
        self._exits = select.poll()
        for fd in exits:
            self._exits.register(fd, select.POLLIN)
        self._seen = self._look()

    def _look(self) -> tuple[list[int], int]:
        return self._board.column(GROUPED)[: self._rank].tolist(), self._board.total(CONNECTIONS)

    def rest_while_spare(self) -> None:
        """Those of higher rank rest longer, so they seldom wake and the next in line is prompt."""
        while self._is_spare():
            ahead = sum(self._board.column(IS_WORKER)[: self._rank])
            if self._exits.poll(min(ahead, _LONGEST_REST)):
                return

    def _is_spare(self) -> bool:
        """Since the last look, did enough workers ahead take puts, and did little else come?

        A slow disk, a long request or a run of gets all bring this worker back.
        """
        (before, earlier), self._seen = self._seen, self._look()
        gains = [new - old for old, new in zip(before, self._seen[0], strict=True) if new > old]
        return len(gains) >= self._enough and 4 * sum(gains) >= 3 * (self._seen[1] - earlier)
