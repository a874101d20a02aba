"""Running the operator's command on each file that has arrived."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from collections.abc import Callable, Sequence

from blobio.blob import Closing
from blobio.errors import Unavailable, UsageError, describe
from blobio.posts.message import Message


def parse_command(text: str) -> list[str]:
    """Split at spaces and obey quotes, as a shell would. Nothing is expanded."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise UsageError(f"{text[:80]!r}: {str(error).lower()}") from None
    if not words or not shutil.which(words[0]):
        raise UsageError(f"{(words or [''])[0][:200]!r} is not a program that can be run")
    return words


class Runner(Closing):
    """Stands where a publisher does, so that a path waits in the outbox until its run is over."""

    def __init__(self, words: list[str], say: Callable[[str], None]) -> None:
        self._words = words
        self._say = say
        self._process: subprocess.Popen[bytes] | None = None

    def publish(self, messages: Sequence[Message]) -> None:
        for message in messages:
            path = os.fsdecode(message.body)
            try:
                # In a session of its own, a ^C meant for us does not pass for its failure.
                process = self._process = subprocess.Popen(
                    [*self._words, path], stdin=subprocess.DEVNULL, start_new_session=True
                )
            except OSError as error:
                raise Unavailable(describe(error)) from None
            status = process.wait()
            if self._process is None:
                raise Unavailable(f"{path}: {self._words[0]} was stopped")
            if status:
                how = f"exited with status {status}" if status > 0 else f"got signal {-status}"
                self._say(f"{path}: {self._words[0]} {how}")

    def tend(self) -> None:
        pass

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.terminate()
