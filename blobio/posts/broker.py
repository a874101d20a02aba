"""A broker's address, and the names used on it."""

from __future__ import annotations

from urllib.parse import unquote, urlsplit

from blobio.address import endpoint
from blobio.errors import UsageError
from blobio.posts.credentials import DEFAULT_PORTS

_SCHEMES = ("amqp", "amqps")
_LONGEST_NAME = 255


class Broker:
    """Prints without its password."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url.strip())
            self.port = parts.port or DEFAULT_PORTS[parts.scheme]
            self.host = parts.hostname or ""
            self.host.encode("idna")
            url.encode()
            if parts.scheme not in _SCHEMES or not self.host or parts.query or parts.fragment:
                raise ValueError
            if "@" in parts.path:  # a password with a slash in it, which must not pass for a path
                raise ValueError
        except (ValueError, KeyError):
            raise UsageError(
                "a broker is amqp[s]://[USER[:PASSWORD]@]HOST[:PORT][/VHOST], "
                "with any / ? # or @ in a part written as %XX"
            ) from None
        self.scheme = parts.scheme
        self.user = unquote(parts.username or "guest")
        self.password = None if parts.password is None else unquote(parts.password)
        self.virtual_host = unquote(parts.path[1:]) or "/"

    @property
    def default_exchange(self) -> str:
        return f"xs_{self.user}"

    def __str__(self) -> str:
        place = endpoint(self.host, self.port)
        return f"{self.scheme}://{self.user}@{place}/{self.virtual_host.removeprefix('/')}"


def parse_name(text: str) -> str:
    """Check the name of an exchange or a queue, or a topic."""
    if not text.isprintable() or not 0 < len(text.encode()) <= _LONGEST_NAME:
        raise UsageError(f"{text[:40]!r} is not a name of 1 to {_LONGEST_NAME} printable bytes")
    return text
