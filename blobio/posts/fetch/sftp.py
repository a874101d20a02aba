"""Downloads by SFTP, from hosts whose keys are known."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import paramiko

from blobio.errors import NotFound, Refused, Unavailable, describe
from blobio.posts.fetch.base import Chunks, Origin, Policy, Session, Span, server_path
from blobio.posts.fetch.openssh import resolve

_REQUEST = 32 << 10  # the most that every server will send at once
_WINDOW = 4 << 20  # asked for ahead, to hide the round trips

logging.getLogger("paramiko").addHandler(logging.NullHandler())
logging.getLogger("paramiko").propagate = False


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (paramiko.SSHException, paramiko.SFTPError, EOFError) as error:
        raise Unavailable(f"SFTP: {str(error)[:200] or 'the server hung up'}") from None


class SftpSession(Session):
    def __init__(self, origin: Origin, policy: Policy) -> None:
        user, password = policy.login(origin)
        host = resolve(origin, user, policy)
        self._ssh = ssh = paramiko.SSHClient()
        ssh.set_missing_host_key_policy(host.keys)
        uses_own_keys = password is None and not policy.ssh_keys
        try:
            with _translated():
                ssh.connect(
                    host.name,
                    host.port,
                    host.user,
                    password,
                    key_filename=host.identities,  # type: ignore[arg-type]
                    allow_agent=uses_own_keys,
                    look_for_keys=uses_own_keys,
                    timeout=policy.timeout,
                    banner_timeout=policy.timeout,
                    auth_timeout=policy.timeout,
                    channel_timeout=policy.timeout,
                    transport_factory=host.keys.new_transport,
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
                file = self._sftp.open(server_path(path), "rb")
            except (FileNotFoundError, PermissionError) as error:
                kind = NotFound if isinstance(error, FileNotFoundError) else Refused
                raise kind(f"SFTP: {describe(error)}") from None
            size = file.stat().st_size or 0
            offset, length = span or (0, size)
            end = min(size, offset + length)
            for start in range(offset, end, _WINDOW):
                starts = range(start, min(end, start + _WINDOW), _REQUEST)
                yield from file.readv([(at, min(_REQUEST, end - at)) for at in starts])
            file.close()
