"""A file of URLs with passwords, like Sarracenia's credentials.conf."""

from __future__ import annotations

import os
import re
from urllib.parse import unquote, urlsplit

from blobio.errors import UsageError
from blobio.text import content_lines

DEFAULT_PORTS = {"amqp": 5672, "amqps": 5671, "ftp": 21, "http": 80, "https": 443, "sftp": 22}


class Credentials:
    def __init__(self, path: str | None = None) -> None:
        self._logins: dict[tuple[str, str, int | None], dict[str, str]] = {}
        self._key_files: dict[tuple[str, str], str] = {}
        if path:
            with open(path, "rb") as file:
                for number, line in content_lines(file, path):
                    url, *options = line.split()
                    self._add(url, " ".join(options), f"{path}, line {number}")

    def _add(self, text: str, options: str, where: str) -> None:
        try:
            url = urlsplit(text)
            port = url.port or DEFAULT_PORTS.get(url.scheme)
        except ValueError:
            url = urlsplit("")
        if not url.hostname:
            raise UsageError(f"{where}: expected SCHEME://USER:PASSWORD@HOST[:PORT]")
        if key_file := re.search(r"ssh_keyfile\s*=\s*([^\s,]+)", options):
            self._key_files[url.hostname, url.username or ""] = os.path.expanduser(key_file[1])
        if url.username and url.password is not None:
            logins = self._logins.setdefault((url.scheme, url.hostname, port), {})
            logins.setdefault(unquote(url.username), unquote(url.password))

    def login(self, scheme: str, host: str, port: int, user: str) -> tuple[str, str | None]:
        """Return the user, who is the server's first if none is given, and any password."""
        logins = self._logins.get((scheme, host, port), {})
        user = user or next(iter(logins), "")
        return user, logins.get(user)

    def key_file(self, host: str, user: str) -> str | None:
        return self._key_files.get((host, user))
