"""Who may read and write through the gateway, before the access rules have their say."""

from __future__ import annotations

import binascii
import hashlib
import hmac
import ipaddress

from biod.gateway.heads import HttpError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from biod.gateway.exchange import Exchange

_CHALLENGE = 'WWW-Authenticate: Basic realm="biod"\r\nWWW-Authenticate: Bearer realm="biod"\r\n'


def to_read(exchange: Exchange) -> None:
    config = exchange.verbs.config
    if config.read_token and not _holds(exchange, [*config.read_token, *config.write_token]):
        raise _refuse(exchange, 401, "reading needs a token")


def to_list(exchange: Exchange) -> None:
    """A page whose own name has been pointed at loopback must not learn what is stored."""
    to_read(exchange)
    config = exchange.verbs.config
    is_known = config.read_token or config.anonymous_write or exchange.verbs.peer.is_exposed
    if not (is_known or _names_loopback(exchange) or _holds(exchange, config.write_token)):
        raise _refuse(exchange, 403, "listing under this host name needs a token")


def to_write(exchange: Exchange) -> None:
    config = exchange.verbs.config
    # A browser adds a saved password by itself, but never a bearer token.
    if _is_from_web_page(exchange) and not (config.write_token and _credential(exchange)[0]):
        raise _refuse(exchange, 403, "a web page on another origin may not write")
    if config.anonymous_write or _holds(exchange, config.write_token):
        return
    if _holds(exchange, config.read_token):
        raise _refuse(exchange, 403, "this token may only read")
    if config.write_token or config.read_token:
        raise _refuse(exchange, 401, "writing needs a token")
    if exchange.verbs.peer.is_exposed or not _names_loopback(exchange):
        raise _refuse(
            exchange, 401, "beyond loopback, writing needs --write-token or --anonymous-write"
        )


def _refuse(exchange: Exchange, status: int, sentence: str) -> HttpError:
    exchange.verbs.context.count("denied")
    error = HttpError(status, f"Permission denied: {sentence}", _CHALLENGE * (status == 401))
    error.errno = 13
    return error


def _credential(exchange: Exchange) -> tuple[bool, bytes]:
    """Return whether it is a bearer token, and the token."""
    scheme, _, value = exchange.head.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            return False, binascii.a2b_base64(value.strip(), strict_mode=True).partition(b":")[2]
        except binascii.Error:
            return False, b""
    return (True, value.strip()) if scheme.lower() == b"bearer" else (False, b"")


def _holds(exchange: Exchange, digests: Sequence[bytes]) -> bool:
    """The settings hold each token's SHA-256, so not even a length shows in the time taken."""
    if not digests:
        return False
    offered = hashlib.sha256(_credential(exchange)[1]).digest()
    return sum(hmac.compare_digest(offered, digest) for digest in digests) > 0


def _is_from_web_page(exchange: Exchange) -> bool:
    headers = exchange.head.headers
    if headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site"):
        return True
    own = exchange.scheme.encode() + b"://" + headers.get(b"host", b"")
    return b"origin" in headers and not (headers[b"origin"] == own and _names_loopback(exchange))


def _names_loopback(exchange: Exchange) -> bool:
    host = exchange.head.headers.get(b"host", b"localhost").decode("latin-1").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    if name in ("localhost", "127.0.0.1") or not exchange.verbs.peer.host:
        return True
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
