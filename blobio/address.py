"""Addresses, as `biod --listen` and `blobio --service` take them."""

from __future__ import annotations

from blobio.errors import UsageError

ONE_STAGE, TWO_STAGE, HTTP, HTTPS, LOCAL = "biod", "bio4", "http", "https", "fs"
SERVED_DIALECTS = (ONE_STAGE, TWO_STAGE, HTTP, HTTPS)
DEFAULT_PORT = 1797
_PREFIXES = {TWO_STAGE: "bio4:", HTTP: "http://", HTTPS: "https://", LOCAL: "fs:"}
_WEB_PORTS = {HTTP: 80, HTTPS: 443}
_FORMS = "HOST:PORT, [V6]:PORT, unix:PATH, bio4:HOST:PORT, http[s]://HOST:PORT or fs:DIR"


class Address:
    """A dialect and a place: `host` and `port`, or else `path`."""

    def __init__(self, dialect: str, host: str = "", port: int = 0, path: str = "") -> None:
        self.dialect = dialect
        self.host = host
        self.port = port
        self.path = path

    def __str__(self) -> str:
        prefix = _PREFIXES.get(self.dialect, "")
        if self.dialect == LOCAL:
            return prefix + self.path
        if self.path:
            return f"{prefix}unix:{self.path}"
        return prefix + endpoint(self.host, self.port)


def endpoint(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_address(typed: str) -> Address:
    rest = typed.strip()
    dialect = ONE_STAGE
    for name, prefix in _PREFIXES.items():
        if rest.lower().startswith(prefix):
            dialect, rest = name, rest[len(prefix) :]
            break
    if dialect in (TWO_STAGE, LOCAL):
        rest = _without_c_client_query(rest)
    if dialect == LOCAL or rest.lower().startswith("unix:"):
        path = rest if dialect == LOCAL else rest[len("unix:") :]
        if not path or "\0" in path:
            raise _malformed(typed, "it names no path")
        return Address(dialect, path=path)
    if dialect in _WEB_PORTS:
        if "@" in rest:
            raise _malformed(typed, "a token goes in $BLOBIO_TOKEN")
        rest = rest.removesuffix("/")
        if rest.endswith("]") or ":" not in rest:
            rest += f":{_WEB_PORTS[dialect]}"
    host, colon, port = rest.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
        raise _malformed(typed, "it needs a port from 0 to 65535")
    if host.startswith("[") and host.endswith("]") and ":" in host:
        host = host[1:-1]
    elif ":" in host:
        raise _malformed(typed, "an IPv6 host goes in brackets")
    if not host or not all(char.isalnum() or char in ".-_:%" for char in host):
        raise _malformed(typed, "it needs a host name or an IP address")
    return Address(dialect, host, int(port))


def _without_c_client_query(rest: str) -> str:
    """bio4d's client tunes its own records with `?algo=..&brr=..&fnp=..`; scripts still say so."""
    place, mark, query = rest.rpartition("?")
    known = all(pair.partition("=")[0] in ("algo", "brr", "fnp") for pair in query.split("&"))
    return place if mark and known else rest


def _malformed(typed: str, cause: str) -> UsageError:
    shown = typed.rpartition("@")[2]  # never echo a password
    return UsageError(f"bad address {shown[:200]!r}: {cause}; the forms are {_FORMS}")
