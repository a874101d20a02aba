"""The steps between reading the settings and serving, most of which a reload repeats."""

from __future__ import annotations

import os
import resource

from biod.layers import LAYERS
from biod.requests.access import loopholes
from biod.requests.dispatch import DIALECTS
from biod.service import log
from blobio.address import HTTPS, parse_address
from blobio.errors import UsageError
from blobio.root import Root

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ssl import SSLContext

    from biod.requests.listeners import Listener, Listeners
    from biod.settings.config import Config

_WANTED_DESCRIPTORS = 8192


def fill_standard_descriptors() -> None:
    """If 0, 1 or 2 were closed, a blob's file could land there and have the log written into it."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _WANTED_DESCRIPTORS)), hard))


def open_root(config: Config) -> Root:
    root = Root(config.root, sync=not config.no_sync)
    root.retains = config.retain
    root.space.floor = config.min_free
    for layer in LAYERS:
        if layer.store and layer.store.applies(config):
            layer.store.load()(root, config)
    return root


def open_log(config: Config, root: Root) -> None:
    has_stderr = log.stderr_is_journal() or not (config.daemon or config.inetd)
    if config.log_file or not has_stderr:
        log.use_file(config.log_file or f"{root.path}/log/biod.log", root.disk)
    else:
        log.use_stderr()


def listen(listeners: Listeners, config: Config) -> list[Listener]:
    default = [] if listeners.inherited else [config.default_listen]
    inherited = listeners.inherited_dialects(config.dialect)
    if not config.tls_cert and HTTPS in inherited:
        raise UsageError("an activated socket is https, which needs tls-cert and tls-key")
    wanted = [parse_address(text).dialect for text in config.listen or default]
    for dialect in {*wanted, *inherited} & DIALECTS.keys():
        DIALECTS[dialect].load().preload(config)  # once, and not in each worker
    return listeners.listen_on(config.listen or default, config.dialect, config.socket_mode)


def load_tls(config: Config, current: SSLContext | None = None) -> SSLContext | None:
    if not config.tls_cert:
        return None
    from biod.requests.tls import load_context

    try:
        return load_context(config.tls_cert, config.tls_key)
    except PermissionError:
        if current is None:
            raise UsageError(f"tls-key: may not read {config.tls_key or config.tls_cert}") from None
        log.warning("this user may not read the TLS files, so the certificate stays as it was")
        return current


def notices(config: Config, listeners: list[Listener]) -> list[str]:
    found = list(config.notices)
    if not config.read_only:
        found += loopholes(config.rule)
    if config.no_sync:
        found.append("no-sync is set: a power cut may lose acknowledged blobs")
    return found + [
        f"{listener.address} is beyond loopback and no --rule is set: "
        "anyone who can reach it can use it"
        for listener in listeners
        if listener.is_exposed and not config.rule and _is_open_to_all(config, listener.dialect)
    ]


def _is_open_to_all(config: Config, dialect: str) -> bool:
    return dialect not in DIALECTS or bool(DIALECTS[dialect].load().is_open_to_all(config))
