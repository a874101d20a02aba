"""The `biod` command."""

from __future__ import annotations

import sys

from biod import startup
from biod.requests import activation
from biod.service import log
from biod.settings.command_line import CommandLine
from biod.settings.config import Config
from blobio.errors import BlobioError, UsageError, describe
from blobio.text import one_line

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_USAGE, _FAILED, _INTERRUPTED = 2, 3, 130


def main() -> int:
    startup.fill_standard_descriptors()
    command_line = CommandLine(activation.take_names())
    is_inetd = "--inetd" in command_line.arguments
    try:
        if sys.argv[1:2] == ["install-files"]:
            from biod.install.files import run

            return run(sys.argv[2:])
        if is_inetd:
            from biod import inetd

            inetd.silence_stderr()
        config = command_line.load()
        if config.check_config:
            startup.load_tls(config)
            for notice in config.notices:
                print(f"biod: warning: {one_line(notice)}", file=sys.stderr)
            print("the settings are valid")
        elif config.inetd:
            from biod import inetd

            inetd.serve(config, len(command_line.activated))
        elif config.daemon:
            _serve_detached(command_line, config)
        else:
            _serve(command_line, config, lambda: None)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (BlobioError, OSError) as error:
        if is_inetd:
            inetd.fail_to_start(describe(error))
        print(f"biod: {one_line(describe(error))}", file=sys.stderr)
        return _USAGE if isinstance(error, UsageError) else _FAILED
    return 0


def _serve_detached(command_line: CommandLine, config: Config) -> None:
    from biod.service.detach import detach

    first = activation.FIRST_DESCRIPTOR
    starter = detach(range(first, first + len(command_line.activated)))
    try:
        _serve(command_line, config, starter.tell)
    except (BlobioError, OSError) as error:
        starter.tell(describe(error))
        raise


def _serve(command_line: CommandLine, config: Config, on_ready: Callable[[], None]) -> None:
    from biod.master.loop import Master
    from biod.requests.listeners import Listeners
    from blobio.unix.pidfile import PidFile

    listeners = Listeners(command_line.activated, config.dialect)
    startup.raise_descriptor_limit()
    tls = startup.load_tls(config)
    identity = None
    if config.user:
        from biod.service.privileges import Identity

        identity = Identity(config.user)
        identity.borrow(config)
    root = startup.open_root(config)
    with PidFile(root.path, root.disk):
        try:
            if identity:
                identity.give_back()
            startup.listen(listeners, config)
            if identity:
                listeners.give_to(identity.uid, identity.gid)
                identity.assume()
            log.keep_stderr()
            startup.open_log(config, root)
            Master(command_line, config, root, listeners).run(tls, on_ready)
        finally:
            listeners.close()
