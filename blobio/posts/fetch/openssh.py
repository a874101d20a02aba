"""OpenSSH's own files: `config`, and `known_hosts` with its patterns, hashes and markers."""

from __future__ import annotations

import base64
import glob
import hmac
import os
import re
import shlex
from collections.abc import Iterator
from typing import Any, NamedTuple

import paramiko

from blobio.errors import Unavailable
from blobio.posts.credentials import DEFAULT_PORTS
from blobio.posts.fetch.base import Origin, Policy
from blobio.text import content_lines

_KNOWN_HOSTS = {
    "userknownhostsfile": "~/.ssh/known_hosts ~/.ssh/known_hosts2",
    "globalknownhostsfile": "/etc/ssh/ssh_known_hosts",
}
_SETTING = re.compile(r"\s*(\w+)[\s=]+(.*)")
_DEEPEST_INCLUDE = 16
_PORT = DEFAULT_PORTS["sftp"]


class HostKeys(paramiko.MissingHostKeyPolicy):
    """paramiko's own reader stops at a marker, and knows no patterns."""

    def __init__(self, name: str, paths: list[str]) -> None:
        self._name = name
        self._known: dict[str, str] = {}  # each key's type
        self._revoked: set[str] = set()
        for words in (line.split() for path in paths for line in _lines(path)):
            marker = words.pop(0) if words[0].startswith("@") else ""
            if len(words) >= 3 and _names_host(words[0], name):
                if marker == "@revoked":
                    self._revoked.add(words[2])
                elif not marker:
                    self._known[words[2]] = words[1]

    def new_transport(self, *arguments: Any, **options: Any) -> paramiko.Transport:
        """A server has several keys, so ask first for one of a type that is known."""
        transport = paramiko.Transport(*arguments, **options)
        security, known = transport.get_security_options(), set(self._known.values())
        security.key_types = sorted(
            security.key_types, key=lambda kind: ("ssh-rsa" if "rsa" in kind else kind) not in known
        )
        return transport

    def missing_host_key(self, client: object, hostname: str, key: paramiko.PKey) -> None:
        if key.get_base64() in self._revoked:
            raise Unavailable(f"the key of {self._name} is revoked in known_hosts")
        if not self._known:
            raise Unavailable(f"{self._name} was not found in known_hosts")
        if key.get_base64() not in self._known:
            raise Unavailable("the host's key is not the one in known_hosts")


class Host(NamedTuple):
    name: str
    port: int
    user: str | None
    identities: list[str]
    keys: HostKeys


def resolve(origin: Origin, user: str, policy: Policy) -> Host:
    """What the URL and the command line say comes before what ~/.ssh/config does."""
    try:
        text = "\n".join(_config_lines("~/.ssh/config", _DEEPEST_INCLUDE))
        config = paramiko.SSHConfig.from_text(text).lookup(origin.host)
        port = origin.port if origin.port != _PORT else int(config.get("port", _PORT))
        files = shlex.split(" ".join(config.get(*default) for default in _KNOWN_HOSTS.items()))
    except (paramiko.SSHException, ValueError) as error:
        raise Unavailable(f"~/.ssh/config: {error}") from None
    if config.get("proxycommand") or config.get("proxyjump", "none") != "none":
        raise Unavailable("~/.ssh/config: ProxyCommand and ProxyJump are not supported")
    name = config["hostname"]
    known_as = config.get("hostkeyalias") or (name if port == _PORT else f"[{name}]:{port}")
    keys = HostKeys(known_as.lower(), [policy.known_hosts] if policy.known_hosts else files)
    others = policy.credentials.key_file(origin.host, user), *config.get("identityfile", ())
    identities = [*policy.ssh_keys, *filter(os.path.exists, filter(None, others))]
    return Host(name, port, user or config.get("user"), identities, keys)


def _lines(path: str) -> Iterator[str]:
    if os.path.exists(path := os.path.expanduser(path)):
        with open(path, "rb") as file:
            yield from (line for _, line in content_lines(file, path))


def _config_lines(path: str, depth: int) -> Iterator[str]:
    """paramiko knows no `Include`. And a host that a stranger names must not reach a shell."""
    section = "Host *"
    for line in _lines(path):
        setting = _SETTING.match(line)
        name = setting[1].lower() if setting else ""
        if name in ("host", "match"):
            line = section = "Host !*" if name == "match" and "exec" in line.lower() else line
        if not (setting and name == "include" and depth):
            yield line
            continue
        for pattern in shlex.split(setting[2]):
            pattern = os.path.join(os.path.expanduser("~/.ssh"), os.path.expanduser(pattern))
            for included in sorted(glob.glob(pattern)):
                yield from _config_lines(included, depth - 1)
                yield section


def _names_host(field: str, name: str) -> bool:
    if field.startswith("|1|"):
        try:
            salt, digest = map(base64.b64decode, field[3:].split("|"))
        except ValueError:
            return False
        return hmac.digest(salt, name.encode(), "sha1") == digest
    matching = [each for each in field.lower().split(",") if _fits(each.removeprefix("!"), name)]
    return bool(matching) and not any(each.startswith("!") for each in matching)


def _fits(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."), name))
