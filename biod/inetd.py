"""--inetd: one connection on stdin and stdout, with no master and no helpers."""

from __future__ import annotations

import os
import stat
import time

from biod import arborist, startup
from biod.process.context import Context
from biod.process.scoreboard import Scoreboard
from biod.requests import dispatch
from biod.requests.access import identify, is_loopback
from biod.requests.activation import FIRST_DESCRIPTOR
from biod.service import log
from biod.service.title import set_title
from blobio.errors import UsageError, describe
from blobio.text import one_line
from blobio.unix.disk import Descriptor, remove

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.settings.config import Config
    from blobio.root import Root


def silence_stderr() -> None:
    """inetd makes stderr the client's socket, and ssh passes it on to the client."""
    if not (os.isatty(2) or log.stderr_is_journal()):
        null = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null, 2)
        os.close(null)


def fail_to_start(cause: str) -> None:
    """There is no log yet, so the cause goes to syslog. The client hears only no."""
    import syslog

    syslog.openlog("biod", syslog.LOG_PID, syslog.LOG_DAEMON)
    syslog.syslog(syslog.LOG_ERR, one_line(cause))
    try:
        os.write(1, b"no\n")
        os.set_blocking(0, False)
        os.read(0, 1 << 16)
    except OSError:
        pass
    finally:
        os.set_blocking(0, True)


def _adopt_activated(count: int) -> None:
    """Without StandardInput=socket, systemd passes the connection as it would a listener."""
    import _socket

    sock = _socket.socket(fileno=FIRST_DESCRIPTOR)
    if count > 1 or sock.getsockopt(_socket.SOL_SOCKET, _socket.SO_ACCEPTCONN):
        raise UsageError("--inetd needs a socket unit with Accept=yes; or leave out --inetd")
    for fd in (0, 1):
        os.dup2(sock.fileno(), fd)
    sock.close()


def _log_notices_once(config: Config, root: Root) -> None:
    """Each connection is a start, so run/inetd.notices remembers what has been said."""
    path, notices = f"{root.path}/run/inetd.notices", startup.notices(config, [])
    text = one_line(repr(notices)).encode()
    if not notices:
        remove(path)
        return
    with Descriptor(root.disk.create(path, os.O_RDWR)) as file:
        if os.read(file.fd, len(text) + 1) != text:
            for notice in notices:
                log.warning(notice)
            os.ftruncate(file.fd, 0)
            os.pwrite(file.fd, text, 0)


def serve(config: Config, activated: int) -> None:
    silence_stderr()
    if activated and not stat.S_ISSOCK(os.fstat(0).st_mode):
        _adopt_activated(activated)
    log.role = "inetd"
    set_title("inetd")
    tls = startup.load_tls(config)
    if config.user:
        from biod.service.privileges import Identity

        identity = Identity(config.user)
        identity.borrow(config)
        identity.assume()
    root = startup.open_root(config)
    try:
        startup.open_log(config, root)
        log.roll_if_large(root.disk)
        _log_notices_once(config, root)
    except OSError as error:  # a root that cannot be written can still be read
        log.warning(f"cannot open the log: {describe(error)}")
    was_blocking = os.get_blocking(0), os.get_blocking(1)
    try:
        peer = identify(0)
        peer.is_exposed = not is_loopback(peer.host)
        for fd in (0, 1):
            os.set_blocking(fd, False)
        context = Context(config, root, Scoreboard(1))
        context.tls = tls
        connection = dispatch.connect(context, config.dialect, 0, 1, b"")
        connection.deadline = time.monotonic() + config.request_timeout
        dispatch.serve(connection, config.dialect, peer)
    except Exception as error:
        log.crash(error)
    finally:
        for fd in (0, 1):  # a terminal or pipe is shared with whoever started us
            os.set_blocking(fd, was_blocking[fd])
    for fd in (0, 1):
        os.close(fd)
    startup.fill_standard_descriptors()
    arborist.sweep(root)
    try:
        with root.log.hold() as held:
            root.disk.sync_all([held.fd])
    except OSError as error:
        log.error(f"cannot sync the records: {describe(error)}")
