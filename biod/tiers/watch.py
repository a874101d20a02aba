"""The uploader's watch on the upstream, so that no request has to find out that it is back."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from functools import partial

from biod.service import log
from blobio.errors import BlobioError
from blobio.tiers.parents import Parents
from blobio.transport.services import PROBE_EVERY
from blobio.transport.standing import Standing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from blobio.tiers.s3 import service

_CHECK_EVERY = 5.0  # while all is well
_LOOK_EVERY = 0.1


def of_parents(parents: Parents, on_return: Callable[[], None]) -> list[Callable[[], None]]:
    """Return a thread's work for each, so that a silent one delays no news of another."""
    return [
        partial(_watch, each.standing, partial(parents.examine, each), on_return)
        for each in parents.services
    ]


def of_bucket(s3: service.Service, on_return: Callable[[], None]) -> Callable[[], None]:
    def check() -> None:
        if s3.standing.cause or time.monotonic() - s3.last_answer >= _CHECK_EVERY:
            s3.probe()

    return partial(_watch, s3.standing, check, on_return, _CHECK_EVERY)


def _watch(
    standing: Standing, check: Callable[[], None], on_return: Callable[[], None], first: float = 0
) -> None:
    was_down, checked = False, time.monotonic() + first - _CHECK_EVERY
    while True:
        if time.monotonic() - checked >= (PROBE_EVERY if standing.cause else _CHECK_EVERY):
            with contextlib.suppress(BlobioError, OSError):  # the standing has what matters of it
                check()
            checked = time.monotonic()
            if (cause := standing.cause) and not was_down:
                log.warning(f"the upstream is down: {cause}")
                was_down = True
        if was_down and not standing.cause:
            log.info(f"the upstream {standing.name} is back")
            was_down = False
            on_return()
        time.sleep(_LOOK_EVERY)
