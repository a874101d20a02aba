"""Who may read and write through the gateway, before the access rules have their say."""

from __future__ import annotations

import binascii
import hashlib
import hmac
import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError


class Tokens(NamedTuple):
    """The SHA-256 of each, so that not even a length shows in the time taken."""

    realm: str
    readers: Sequence[bytes]  # with none, anyone may read
    writers: Sequence[bytes]
    anyone_writes: bool


def _tokens(exchange: Exchange) -> Tokens:
    """A space with no tokens has the server's. With no read token, it is read as the server is."""
    config, name = exchange.verbs.config, exchange.space
    space = config.space[name] if name else None
    if not space or not (space["read_token"] or space["write_token"]):
        return Tokens("biod", config.read_token, config.write_token, config.anonymous_write)
    inherited = [*config.read_token, *config.write_token] if config.read_token else []
    return Tokens(f"biod/{name}", space["read_token"] or inherited, space["write_token"], False)


def to_read(exchange: Exchange) -> None:
    if exchange.space or exchange.verbs.config.read_token:
        tokens = _tokens(exchange)
        if tokens.readers and not _holds(exchange, [*tokens.readers, *tokens.writers]):
            raise _refuse(exchange, 401, "reading needs a token")


def to_list(exchange: Exchange) -> None:
    """A page whose own name has been pointed at loopback must not learn what is stored."""
    to_read(exchange)
    tokens = _tokens(exchange)
    is_known = tokens.readers or tokens.anyone_writes or exchange.verbs.peer.is_exposed
    if not (is_known or _names_us(exchange) or _holds(exchange, tokens.writers)):
        raise _refuse(exchange, 403, "listing under this host name needs a token, or --public-url")


def to_write(exchange: Exchange) -> None:
    tokens = _tokens(exchange)
    # A browser adds a saved password by itself, but never a bearer token.
    if _is_from_web_page(exchange) and not (tokens.writers and _credential(exchange)[0] is None):
        raise _refuse(exchange, 403, "a web page on another origin may not write")
    if tokens.anyone_writes or _holds(exchange, tokens.writers):
        return
    if _holds(exchange, tokens.readers):
        raise _refuse(exchange, 403, "this token may only read")
    if tokens.writers or tokens.readers:
        raise _refuse(exchange, 401, "writing needs a token")
    if exchange.verbs.peer.is_exposed or not _names_loopback(exchange):
        raise _refuse(
            exchange, 401, "beyond loopback, writing needs --write-token or --anonymous-write"
        )


def user_of(exchange: Exchange) -> str:
    return (_credential(exchange)[0] or b"").decode(errors="replace")


def token_of(exchange: Exchange) -> bytes:
    return _credential(exchange)[1]


def _refuse(exchange: Exchange, status: int, sentence: str) -> HttpError:
    exchange.verbs.context.count("denied")
    realm, schemes = _tokens(exchange).realm, ("Basic", "Bearer") if status == 401 else ()
    challenge = "".join(f'WWW-Authenticate: {scheme} realm="{realm}"\r\n' for scheme in schemes)
    error = HttpError(status, f"Permission denied: {sentence}", challenge)
    error.errno = 13
    return error


def _credential(exchange: Exchange) -> tuple[bytes | None, bytes]:
    """Return the user, which is None for a bearer token, and the token."""
    scheme, _, value = exchange.head.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"basic":
        try:
            user, _, token = binascii.a2b_base64(value.strip(), strict_mode=True).partition(b":")
        except binascii.Error:
            return b"", b""
        return user, token
    return (None, value.strip()) if scheme.lower() == b"bearer" else (b"", b"")


def _holds(exchange: Exchange, digests: Sequence[bytes]) -> bool:
    if not digests:
        return False
    offered = hashlib.sha256(token_of(exchange)).digest()
    return sum(hmac.compare_digest(offered, digest) for digest in digests) > 0


def _names_us(exchange: Exchange) -> bool:
    public_host = exchange.verbs.config.public_url.partition("://")[2].partition("/")[0].lower()
    host = exchange.head.headers.get(b"host", b"").decode("latin-1").lower()
    return bool(public_host and host == public_host) or _names_loopback(exchange)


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
