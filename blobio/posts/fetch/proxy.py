"""HTTP proxies, from the variables that curl reads."""

from __future__ import annotations

import base64
import ipaddress
import os
import socket
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from blobio.address import endpoint
from blobio.errors import Unavailable, describe
from blobio.posts.credentials import DEFAULT_PORTS
from blobio.posts.fetch.base import Origin
from blobio.transport.http_client import Response, format_request, with_tls


def basic(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


class Proxy(NamedTuple):
    host: str
    port: int
    is_tls: bool
    headers: str

    def connect(self, timeout: float | None) -> socket.socket:
        try:
            sock = socket.create_connection((self.host, self.port), timeout)
            return with_tls(sock, self.host) if self.is_tls else sock
        except OSError as error:
            raise Unavailable(f"{self._name}: {describe(error)}") from None

    def tunnel(self, origin: Origin, timeout: float | None) -> socket.socket:
        sock, place = self.connect(timeout), endpoint(origin.host, origin.port)
        try:
            sock.sendall(format_request("CONNECT", place, f"Host: {place}\r\n{self.headers}"))
            response = Response(sock)
            response.close()
            if response.status // 100 != 2:
                raise Unavailable(f"{self._name}: HTTP {response.status}")
        except BaseException:
            sock.close()
            raise
        return sock

    @property
    def _name(self) -> str:
        return f"the proxy {endpoint(self.host, self.port)}"


def proxy_for(origin: Origin) -> Proxy | None:
    text = _variable(name := f"{origin.scheme}_proxy") or _variable(name := "all_proxy")
    if not text or any(_covers(entry, origin) for entry in _exemptions()):
        return None
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        # Python cannot put one TLS socket inside another.
        if not url.hostname or url.scheme not in ("http", "https" * (origin.scheme == "http")):
            raise ValueError
        port = url.port or DEFAULT_PORTS[url.scheme]
    except (ValueError, KeyError):
        raise Unavailable(f"${name} must be http://[USER:PASSWORD@]HOST[:PORT]") from None
    login = url.username and basic(unquote(url.username), unquote(url.password or ""))
    headers = f"Proxy-Authorization: {login}\r\n" if login else ""
    return Proxy(url.hostname, port, url.scheme == "https", headers)


def _variable(name: str) -> str:
    return os.environ.get(name, os.environ.get(name.upper(), "")).strip()


def _exemptions() -> list[str]:
    return _variable("no_proxy").lower().replace(",", " ").split()


def _covers(entry: str, origin: Origin) -> bool:
    """An entry is `*`, a domain or an address with or without a port, or a network."""
    try:
        return ipaddress.ip_address(origin.host) in ipaddress.ip_network(entry.strip("[]"), False)
    except ValueError:
        domain = entry.removesuffix(f":{origin.port}").lstrip("*.").strip("[]")
        return entry == "*" or f".{origin.host}".endswith(f".{domain}")
