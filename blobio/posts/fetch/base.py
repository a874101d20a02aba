"""Where downloads may go, and what every protocol's session offers."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from blobio.address import DEFAULT_PORT, endpoint
from blobio.blob import CHUNK, Closing
from blobio.posts.credentials import DEFAULT_PORTS, Credentials
from blobio.posts.message import Malformed

Chunks = Generator[bytes, None, None]
Span = tuple[int, int] | None  # an offset and a length, or the whole file
SCHEMES = ("http", "https", "ftp", "sftp", "bio", "bio4", "file")


class Origin(NamedTuple):
    scheme: str
    host: str
    port: int
    user: str
    password: str | None

    def __str__(self) -> str:
        return f"{self.scheme}://{endpoint(self.host, self.port) if self.host else ''}"


@dataclass
class Policy:
    timeout: float | None = None
    allowed_hosts: Sequence[str] = ()  # if there are none, any host is allowed
    allowed_folders: Sequence[str] = ()
    credentials: Credentials = field(default_factory=Credentials)
    known_hosts: str | None = None
    ssh_keys: Sequence[str] = ()

    def locate(self, url: str) -> tuple[Origin, str]:
        """Return a URL's server and its quoted path, or raise Malformed if it is not allowed."""
        scheme, _, rest = url.partition(":")
        server, slash, path = rest[2:].partition("/") if rest[:2] == "//" else ("", "", rest)
        origin = _parse_origin(scheme.lower(), server)
        if origin.scheme == "file":
            if not self.allowed_folders:
                raise Malformed("file: URLs are refused without --allow-file")
        elif self.allowed_hosts and not any(
            fnmatchcase(origin.host, pattern) or _matches_with_port(origin, pattern)
            for pattern in self.allowed_hosts
        ):
            raise Malformed(f"{origin} is not among the hosts of --allow-host")
        return origin, slash + path

    def login(self, origin: Origin) -> tuple[str, str | None]:
        if origin.password is not None:
            return origin.user, origin.password
        return self.credentials.login(origin.scheme, origin.host, origin.port, origin.user)


def _matches_with_port(origin: Origin, pattern: str) -> bool:
    host, _, port = pattern.rpartition(":")
    if pattern.startswith("[") and pattern.endswith("]"):
        return origin.host == pattern[1:-1]
    return port == str(origin.port) and fnmatchcase(origin.host, host.strip("[]"))


@lru_cache(256)
def _parse_origin(scheme: str, server: str) -> Origin:
    if scheme not in SCHEMES:
        raise Malformed(f"cannot download by {scheme[:20]!r}; the ways are {', '.join(SCHEMES)}")
    if scheme == "file":
        if server not in ("", "localhost"):
            raise Malformed("a file: URL cannot name a host")
        return Origin(scheme, "", 0, "", None)
    try:
        url = urlsplit(f"//{server}")
        host = unquote(url.hostname or "").encode("idna").decode().lower()
        port = url.port or DEFAULT_PORTS.get(scheme, DEFAULT_PORT)
        if url.query or not host or not all(char.isalnum() or char in ".-_:" for char in host):
            raise ValueError
    except ValueError:
        raise Malformed("the URL has no usable host and port") from None
    password = None if url.password is None else unquote(url.password)
    return Origin(scheme, host, port, unquote(url.username or ""), password)


class Redirect(Exception):
    """The file is at another URL, which may be relative."""


class Session(Closing):
    """A connection to one server. It is used again only after a `read` has run to its end."""

    is_reusable = True

    def read(self, path: str, span: Span) -> Chunks:
        """A span may reach beyond the file's end. Raise Refused if the server says no."""
        raise NotImplementedError


def server_path(path: str) -> str:
    """Return the name that an FTP or SFTP server knows a URL's path by."""
    return unquote(path).removeprefix("/~/")  # which stands for the login folder


def read_up_to(read: Callable[[int], bytes], length: int | None) -> Chunks:
    while length != 0 and (chunk := read(CHUNK if length is None else min(length, CHUNK))):
        length = None if length is None else length - len(chunk)
        yield chunk
