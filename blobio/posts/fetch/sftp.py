"""Downloads by SFTP, from hosts whose keys are known."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

import paramiko

from blobio.errors import Refused, Unavailable, describe
from blobio.posts.fetch.base import Chunks, Origin, Policy, Session, Span

_SYSTEM_KNOWN_HOSTS = "/etc/ssh/ssh_known_hosts"
_REQUEST = 32 << 10  # the most that every server will send at once
_WINDOW = 4 << 20  # asked for ahead, to hide the round trips

logging.getLogger("paramiko").addHandler(logging.NullHandler())
logging.getLogger("paramiko").propagate = False


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except paramiko.BadHostKeyException:
        raise Unavailable("the host's key is not the one in known_hosts") from None
    except (paramiko.SSHException, paramiko.SFTPError, EOFError) as error:
        raise Unavailable(f"SFTP: {str(error)[:200] or 'the server hung up'}") from None


class SftpSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        self._ssh = ssh = paramiko.SSHClient()
        ssh.set_missing_host_key_policy(paramiko.RejectPolicy())
        ssh.load_system_host_keys(policy.known_hosts)  # None means ~/.ssh/known_hosts
        if not policy.known_hosts and os.path.exists(_SYSTEM_KNOWN_HOSTS):
            ssh.load_system_host_keys(_SYSTEM_KNOWN_HOSTS)
        user, password = policy.login(origin)
        uses_own_keys = password is None and not policy.ssh_keys
        try:
            with _translated():
                ssh.connect(
                    origin.host,
                    origin.port,
                    user or None,
                    password,
                    key_filename=list(policy.ssh_keys),  # type: ignore[arg-type]
                    allow_agent=uses_own_keys,
                    look_for_keys=uses_own_keys,
                    timeout=policy.timeout,
                    banner_timeout=policy.timeout,
                    auth_timeout=policy.timeout,
                    channel_timeout=policy.timeout,
                )
                self._sftp = ssh.open_sftp()
                if channel := self._sftp.get_channel():
                    channel.settimeout(policy.timeout)
        except BaseException:
            ssh.close()
            raise

    def close(self) -> None:
        self._ssh.close()

    def read(self, path: str, span: Span) -> Chunks:
        with _translated():
            try:
                file = self._sftp.open(unquote(path).removeprefix("/~/"), "rb")
            except (FileNotFoundError, PermissionError) as error:
                raise Refused(f"SFTP: {describe(error)}") from None
            size = file.stat().st_size or 0
            offset, length = span or (0, size)
            end = min(size, offset + length)
            for start in range(offset, end, _WINDOW):
                starts = range(start, min(end, start + _WINDOW), _REQUEST)
                yield from file.readv([(at, min(_REQUEST, end - at)) for at in starts])
            file.close()
