"""The server's settings, with their defaults."""

from __future__ import annotations

import marshal
import os
import sys

from blobio.address import ONE_STAGE
from blobio.errors import UsageError, describe
from blobio.udig import WRAP_ALGORITHM

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from biod.access import Rule

MOST_WORKERS = 4096


class Config:
    """biod.options says what each setting means."""

    root = ""
    listen: Sequence[str] = ()
    default_listen = ""
    dialect = ONE_STAGE
    socket_mode: int | None = None
    prefork = 0
    daemon = False
    inetd = False
    check_config = False
    user = ""
    log_file = ""
    grace = 30.0

    net_timeout = 20.0
    request_timeout = 0.0
    worker_timeout = 120.0
    min_rate = 1 << 10
    max_rate = 0
    max_blob_size = 1 << 40
    min_free = 0
    max_workers = 256
    rule: Sequence[Rule] = ()

    announce = ""
    exchange = ""
    declare_exchange = False
    announce_url = ""

    read_token: Sequence[bytes] = ()  # the SHA-256 of each
    write_token: Sequence[bytes] = ()
    anonymous_write = False
    tls_cert = ""
    tls_key = ""

    parent = ""
    backing = ""
    write_through = False
    cache_size = 0

    cacher = False
    cacher_size = 0
    cacher_expire = 0.0
    cacher_every = 86400.0
    cacher_hold = 60.0

    retain = False
    no_sync = False
    trust_fs = False
    wrap_algorithm = WRAP_ALGORITHM
    brr_mask: Sequence[str] = ()  # the verbs that get no record
    notices: Sequence[str] = ()

    def __init__(self, settings: dict[str, object]) -> None:
        for name, value in settings.items():
            setattr(self, name, value)

    @property
    def largest_value(self) -> int:
        """Maintenance must be able to keep the newest value and still get under the size."""
        return min(self.max_blob_size, self.cacher_size // 2 or self.max_blob_size)


class CommandLine:
    """What the server was started with, kept so that a reload reads it the same way."""

    def __init__(self) -> None:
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
                from biod.options import read_settings

                outcome = read_settings(self.arguments, self.folder)
            except SystemExit:
                outcome = 0
            except Exception as error:
                outcome = describe(error)
            with open(writer, "wb") as pipe:
                pipe.write(marshal.dumps(outcome))
            sys.stdout.flush()
        finally:
            os._exit(0)
