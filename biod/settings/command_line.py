"""Reading the settings at the start, and again at each reload."""

from __future__ import annotations

import marshal
import os
import sys

from biod.settings.config import Config
from blobio.errors import UsageError, describe


class CommandLine:
    """What the server was started with, kept so that a reload reads it the same way."""

    def __init__(self, activated: list[str]) -> None:
        self.activated = activated  # the names of the sockets that systemd passed
        self.arguments = list(sys.argv)
        try:
            self.folder = os.getcwd()
        except OSError:
            self.folder = "/"

    def load(self) -> Config:
        """Read the flags and the file in a child, which keeps their parsers out of every fork."""
        reader, writer = os.pipe()
        with open(reader, "rb") as pipe:
            try:
                pid = os.fork()
                if pid == 0:
                    self._report_to(writer)
            finally:
                os.close(writer)
            answer = pipe.read()
        os.waitpid(pid, 0)
        outcome = marshal.loads(answer) if answer else "the settings could not be read"
        if isinstance(outcome, str):
            raise UsageError(outcome)
        if isinstance(outcome, int):  # --help or --version
            raise SystemExit(outcome)
        return Config(outcome)

    def _report_to(self, writer: int) -> None:
        outcome: object
        try:
            try:
                from biod.settings.reader import read_settings

                outcome = read_settings(self.arguments, self.folder, self.activated)
            except SystemExit:
                outcome = 0
            except Exception as error:
                outcome = describe(error)
            with open(writer, "wb") as pipe:
                pipe.write(marshal.dumps(outcome))
            sys.stdout.flush()
        finally:
            os._exit(0)
