"""Downloads by FTP, in passive and binary mode."""

from __future__ import annotations

import ftplib
from collections.abc import Iterator
from contextlib import contextmanager

from blobio.errors import NotFound, Refused, Unavailable
from blobio.posts.fetch.base import Chunks, Origin, Policy, Session, Span, read_up_to, server_path
from blobio.posts.message import Malformed


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except ftplib.error_perm as error:
        kind = NotFound if str(error).startswith("550") else Refused
        raise kind(f"FTP {str(error)[:200]}") from None
    except (ftplib.Error, EOFError, UnicodeError) as error:
        raise Unavailable(f"FTP {str(error)[:200] or 'server hung up'}") from None
    except ValueError:
        raise Malformed("FTP cannot carry a line break in a name") from None


class FtpSession(Session):
    """ftplib ignores the host in a passive reply, so a server cannot send us to another."""

    def __init__(self, origin: Origin, policy: Policy) -> None:
        self._ftp = ftplib.FTP(timeout=policy.timeout)
        user, password = policy.login(origin)
        try:
            with _translated():
                self._ftp.connect(origin.host, origin.port)
                self._ftp.login(user, password or "")
                self._ftp.voidcmd("TYPE I")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._ftp.close()

    def read(self, path: str, span: Span) -> Chunks:
        offset, length = span or (0, None)
        with _translated():
            with self._ftp.transfercmd(f"RETR {server_path(path)}", offset or None) as data:
                yield from read_up_to(data.recv, length)
            if span:  # servers differ in how many replies a transfer that was cut short gets
                self.is_reusable = False
            else:
                self._ftp.voidresp()
