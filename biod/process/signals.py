"""Signals, turned into bytes on a pipe. A handler does nothing but wake its process's loop.

Children inherit the handlers without the pipe, so a signal sent to the whole group, as by Ctrl-C,
leaves them to finish their requests.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` would bring `enum` into each fork
import os

HUP: int = _signal.SIGHUP
INT: int = _signal.SIGINT
KILL: int = _signal.SIGKILL
TERM: int = _signal.SIGTERM


def _wake(*_: object) -> None:
    pass


def wake_on(*signals: int) -> int:
    """Return a pipe that gets each signal's number."""
    reader, writer = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    _signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)  # if ignored, children could not be waited for
    for number in signals:
        _signal.signal(number, _wake)
    return reader


def wake_on_term() -> int:
    """For a child that lives long: return a pipe that is ready once it has been sent TERM."""
    for number in (HUP, INT):
        _signal.signal(number, _signal.SIG_IGN)
    return wake_on(TERM)


def stop_waking() -> None:
    _signal.set_wakeup_fd(-1)
