"""Connections to one of the cacher's sockets."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import TypeVar

from blobio.address import ONE_STAGE, Address
from blobio.errors import Unavailable
from blobio.transport.connection import Connection, Dialer
from blobio.unix.sockets import in_run

Result = TypeVar("Result")

ATTEMPTS = 5
_MOST_IDLE = 8


class Pool:
    """Each conversation has a connection to itself. There is no lock for a fork to inherit.

    `fallback` is the socket to use with a server that lacks the one called `name`.
    """

    def __init__(self, root: str, timeout: float | None, name: str, fallback: str = "") -> None:
        self._root = root
        self._timeout = timeout
        self._name = name
        self._fallback = fallback
        self._idle: list[tuple[int, Connection, str]] = []  # with its process, and its socket

    def converse(self, talk: Callable[[Connection, str], Result]) -> Result:
        """Call `talk` with a connection and its socket's name; again, if the connection breaks."""
        attempts = 0
        while True:
            connection, name = self._take()
            try:
                result = talk(connection, name)
            except BaseException as error:
                connection.close()
                attempts += 1
                if not isinstance(error, Unavailable) or connection.timed_out:
                    raise
                self.close()  # the others are as dead
                if attempts == ATTEMPTS:
                    raise
                continue
            if len(self._idle) < _MOST_IDLE:
                self._idle.append((os.getpid(), connection, name))
            else:
                connection.close()
            return result

    def close(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop()[1].close()

    def _take(self) -> tuple[Connection, str]:
        with contextlib.suppress(IndexError):
            while True:
                pid, connection, name = self._idle.pop()
                if pid == os.getpid():
                    return connection, name
                connection.close()
        try:
            return self._dial(self._name)
        except Unavailable as error:
            if not (self._fallback and _is_absent(error)):
                raise
        older = self._dial(self._fallback)
        try:  # a server may have started between the two attempts
            newer = self._dial(self._name)
        except Unavailable as error:
            if _is_absent(error):
                return older
            older[0].close()
            raise
        older[0].close()
        return newer

    def _dial(self, name: str) -> tuple[Connection, str]:
        dialer = Dialer(Address(ONE_STAGE, path=in_run(self._root, name)), self._timeout)
        dialer.name = f"the cacher of {self._root}"
        dialer.remedy = "; is `biod --cacher` running there?"
        return dialer.dial(), name


def _is_absent(error: Unavailable) -> bool:
    """A socket that is merely busy is no reason to do without its checks."""
    return isinstance(error.__context__, FileNotFoundError | ConnectionRefusedError)
