"""Settings that were given but can have no effect, and why. The log says so at each start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from biod.layers import LAYERS
from biod.settings.config import Config
from biod.settings.table import SETTINGS
from blobio.address import HTTPS, ONE_STAGE, SERVED_DIALECTS, parse_address

_OF_THE_MASTER = (
    "listen",
    "port",
    "socket-mode",
    "prefork",
    "grace",
    "max-workers",
    "worker-timeout",
)


def overridden(keys: dict[str, Any], flags: dict[str, Any]) -> Iterator[str]:
    """Name the keys of the file that lose to a flag."""
    rivals = {"listen": ("listen", "port"), "port": ("listen", "port")}
    for name, setting in SETTINGS.items():
        key = setting.attribute
        differs = key in keys and key != "root" and keys[key] != flags.get(key)
        if differs and any(rival in flags for rival in rivals.get(key, [key])):
            yield f"{name} in etc/biod.toml is ignored: a flag wins over it"
    if keys.get("daemon") and (flags.get("in_foreground") or flags.get("inetd")):
        yield "daemon in etc/biod.toml is ignored: --in-foreground or --inetd wins over it"


def unused(given: dict[str, Any], config: Config, activated: Sequence[str]) -> Iterator[str]:
    """`activated` has the names of the sockets that systemd passed."""
    for names, reason in _idle(given, config, activated):
        for name in names:
            key = SETTINGS[name].attribute
            if key in given and getattr(config, key, given[key]) != getattr(Config, key, None):
                yield f"{name} is ignored: {reason}"
    if config.inetd:
        yield from _missing_helpers(config)


def _idle(
    given: dict[str, Any], config: Config, activated: Sequence[str]
) -> Iterator[tuple[Sequence[str], str]]:
    if config.inetd:
        yield _OF_THE_MASTER, "--inetd serves one connection, with no master"
        yield ["prune-every"], "--inetd starts no arborist; that needs a daemon on this root"
        dialects = {config.dialect}
    else:
        addresses = [parse_address(text) for text in config.listen]
        dialects = {address.dialect for address in addresses} | {*activated} & {*SERVED_DIALECTS}
        if "port" in given or {*activated} - {*SERVED_DIALECTS} or not (addresses or activated):
            dialects.add(config.dialect)
        elif config.dialect != ONE_STAGE:
            yield ["dialect"], "each address and activated socket names its own"
        has_sockets = any(layer.sockets and layer.sockets.applies(config) for layer in LAYERS)
        if not (has_sockets or any(address.path for address in addresses)):
            yield ["socket-mode"], "biod makes no unix: socket; a socket unit has SocketMode="
    if config.read_only:
        yield ["prune-every"], "the server is read-only"
    if HTTPS not in dialects:
        yield ["tls-cert", "tls-key"], "no listener is https"
    yield from _of_idle_layers(config, dialects)


def _of_idle_layers(config: Config, dialects: set[str]) -> Iterator[tuple[Sequence[str], str]]:
    for layer in LAYERS:
        names = [each.name for each in layer.settings.load().SETTINGS] if layer.settings else []
        running = [name for name, hook in layer.helpers.items() if hook.applies(config)]
        if layer.dialects and not dialects & layer.dialects.keys():
            yield names, f"no listener is {' or '.join(layer.dialects)}"
        elif layer.helpers and not (running or layer.dialects):
            yield names, f"the {next(iter(layer.helpers))} is not turned on"


def _missing_helpers(config: Config) -> Iterator[str]:
    """Under inetd, name what the settings ask for and only a daemon does."""
    for layer in LAYERS:
        for name, hook in layer.helpers.items():
            if hook.applies(config):
                yield f"--inetd starts no {name}; that needs a daemon on this root"
        if layer.chore and layer.chore.applies(config):
            yield "--inetd starts no arborist, so nothing is evicted; that needs a daemon"
