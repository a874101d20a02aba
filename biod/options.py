"""The table of settings. Each is a long flag, and a key in etc/biod.toml."""

from __future__ import annotations

import argparse
import os
from typing import Any

import blobio
from biod import values
from biod.announcer import settings as announcer_settings
from biod.config import Config
from biod.config_file import read_table
from biod.option import Option, switch
from biod.rules import parse_rule
from blobio.address import DEFAULT_PORT, ONE_STAGE, TWO_STAGE, Address, parse_address
from blobio.arguments import Parser, checked
from blobio.errors import UsageError
from blobio.root import default_root
from blobio.udig import parse_algorithm
from blobio.units import parse_count, parse_seconds, parse_size

# fmt: off
GROUPS = {
    "where": [
        Option("root", "DIR", values.path, "default: $BLOBIO_ROOT, else ~/.local/share/blobio"),
        Option("listen", "ADDRESS", values.listen_address, repeats=True, help=(
            "HOST:PORT, [V6]:PORT, unix:PATH, bio4:HOST:PORT or http[s]://HOST:PORT; repeatable "
            "(default localhost:1797)")),
        Option("port", "PORT", lambda text: parse_count(text, 0, 65535),
               "short for --listen localhost:PORT"),
        Option("dialect", "NAME", values.dialect,
               "biod, bio4, http or https: for --port, --inetd and unnamed activated sockets"),
        Option("socket-mode", "OCTAL", values.file_mode,
               "permissions of unix: sockets (default: by umask)"),
    ],
    "how to run": [
        Option("prefork", "N|auto", values.pool_size,
               "reuse a pool of workers (default 0: fork one for each request)"),
        switch("daemon", "detach; returns once the server is ready"),
        switch("inetd", "serve one connection on stdin and stdout"),
        Option("user", "NAME", values.user, "become this user after binding"),
        Option("log-file", "FILE", values.path,
               "default: stderr, or log/biod.log with --daemon and --inetd"),
        Option("grace", "SECONDS", parse_seconds, "for requests to end after TERM (default 30)"),
        switch("check-config", "check the settings and exit"),
    ],
    "limits and access": [
        Option("net-timeout", "SECONDS", values.timeout, "longest wait for a client (default 20)"),
        Option("request-timeout", "SECONDS", values.timeout,
               "deadline for the whole request line (default: --net-timeout)"),
        Option("worker-timeout", "SECONDS", values.worker_timeout,
               "kill a worker that makes no progress for this long (default 120)"),
        Option("min-rate", "SIZE", parse_size,
               "drop a client that stays below this many bytes a second (default 1K)"),
        Option("max-rate", "SIZE", parse_size, "bytes a second per connection (default: any)"),
        Option("max-blob-size", "SIZE", values.positive_size, "default 1T"),
        Option("min-free", "SIZE", parse_size, "refuse puts that leave less free (default 0)"),
        Option("max-workers", "N", values.worker_count, "further clients wait (default 256)"),
        Option("rule", "RULE", parse_rule, repeats=True, help=(
            "such as 'allow get,eat from 10.0.0.0/8'; repeatable, and the first match decides")),
    ],
    "the HTTP gateway": [
        Option("read-token", "TOKEN", values.token, repeats=True, help=(
            "reading needs this token; repeatable, and best kept in the file")),
        Option("write-token", "TOKEN", values.token, "the same for writing", repeats=True),
        switch("anonymous-write", "let anyone write with no token, beyond loopback too"),
        Option("tls-cert", "FILE", values.path, "the PEM certificate chain for https://"),
        Option("tls-key", "FILE", values.path, "its private key (default: in the same file)"),
    ],
    "caches": [
        Option("parent", "ADDRESS", values.parent, "be a cache of this biod"),
        Option("backing", "URL", values.bucket, "be a cache of s3://BUCKET/PREFIX"),
        switch("write-through", "with --backing, acknowledge a put only after its upload"),
        Option("cache-size", "SIZE", values.positive_size, "evict clean blobs to stay within this"),
    ],
    "the cacher": [
        switch("cacher", "run the keyed cache"),
        Option("cacher-size", "SIZE", values.cacher_size, "past this, drop the oldest values"),
        Option("cacher-expire", "AGE", values.timeout, "maintenance drops values this old"),
        Option("cacher-every", "AGE", values.timeout, "time between maintenances (default 1d)"),
        Option("cacher-hold", "SECONDS", parse_seconds,
               "how long an answer to a plain packet stays good (default 60)"),
    ],
    "storage": [
        switch("retain", "refuse take"),
        switch("no-sync", "skip fsync: a power cut may then lose acknowledged blobs"),
        switch("trust-fs", "send blobs over 1 MiB without verifying them"),
        Option("wrap-algorithm", "NAME", parse_algorithm, "names wrapped logs (default sha)"),
    ],
    "announcements": announcer_settings.OPTIONS,
    "for scripts written for the C servers": [
        switch("in-foreground", "the default; overrides daemon in the file"),
        Option("brr-mask", "HEX", values.unrecorded_verbs, "bio4d's mask of verbs to record"),
        Option("rrd-duration", "SECONDS", str, "ignored"),
        Option("rrd-sample-duration", "SECONDS", str, "ignored"),
    ],
}
# fmt: on
OPTIONS = {option.name: option for group in GROUPS.values() for option in group}
_PATHS = ("root", "log_file", "tls_cert", "tls_key")


def read_settings(arguments: list[str], folder: str) -> dict[str, Any]:
    """Return the attributes of a Config. Flags win over the file."""
    flags = _anchored(_read_flags(arguments[1:]), folder)
    root = flags.setdefault("root", os.path.normpath(os.path.join(folder, default_root())))
    path = f"{root}/etc/biod.toml"
    keys = _anchored(_read_keys(path), root)
    if os.path.realpath(keys.get("root", root)) != os.path.realpath(root):
        raise UsageError(f"{path}: root: this file belongs to {root}; choose a root with --root")
    if "listen" in flags or "port" in flags:
        keys.pop("listen", None)
        keys.pop("port", None)
    if flags.get("in_foreground") or flags.get("inetd"):
        keys.pop("daemon", None)
    # Under bio4d's name, its command line means what it meant to bio4d.
    dialect = TWO_STAGE if os.path.basename(arguments[0]) == "bio4d" else ONE_STAGE
    return _completed({"dialect": dialect} | keys | flags)


def _read_flags(arguments: list[str]) -> dict[str, Any]:
    parser = Parser(
        "biod",
        "Serve immutable blobs by digest, and record every request.\n"
        "Each flag is also a key in ROOT/etc/biod.toml. Sizes take K, M, G and T.",
        "biod --root /srv/blobs --prefork auto --listen localhost:1797 --listen unix:/tmp/biod",
        usage="biod [OPTIONS]",
    )
    parser.add_argument("--version", action="version", version=f"biod {blobio.__version__}")
    for title, options in GROUPS.items():
        group = parser.add_argument_group(title)
        for option in options:
            shape: dict[str, Any] = {"metavar": option.metavar}
            if option.repeats:
                shape["action"] = "append"
            elif not option.metavar:
                shape = {"nargs": "?", "const": True, "metavar": "BOOL"}
            group.add_argument(
                f"--{option.name}",
                type=checked(option.parse),
                default=argparse.SUPPRESS,
                help=option.help,
                **shape,
            )
    # The C servers are given a long dummy flag, to make room for their process titles.
    return vars(parser.parse_args([word for word in arguments if word[:11] != "--ps-title-"]))


def _read_keys(path: str) -> dict[str, Any]:
    settings = {}
    for name, words in read_table(path, OPTIONS).items():
        option = OPTIONS[name]
        try:
            if isinstance(words, list) and not option.repeats:
                raise UsageError("takes one value, not a list")
            parsed = [
                option.parse(word) for word in (words if isinstance(words, list) else [words])
            ]
        except UsageError as error:
            raise UsageError(f"{path}: {name}: {error}") from None
        settings[option.attribute] = parsed if option.repeats else parsed[0]
    return settings


def _anchored(settings: dict[str, Any], folder: str) -> dict[str, Any]:
    """Make every path absolute."""
    for name in _PATHS:
        if name in settings:
            settings[name] = os.path.normpath(os.path.join(folder, settings[name]))
    if "listen" in settings:
        settings["listen"] = [_anchored_address(text, folder) for text in settings["listen"]]
    if "parent" in settings:
        settings["parent"] = _anchored_address(settings["parent"], folder)
    return settings


def _anchored_address(text: str, folder: str) -> str:
    address = parse_address(text)
    address.path = address.path and os.path.normpath(os.path.join(folder, address.path))
    return str(address)


def _completed(settings: dict[str, Any]) -> dict[str, Any]:
    """Check the settings against each other, and fill in those that follow from others."""
    config = Config(settings)
    loopback = str(Address(config.dialect, "localhost", settings.get("port", DEFAULT_PORT)))
    settings["listen"] = [*config.listen, *([loopback] if "port" in settings else [])]
    settings["default_listen"] = loopback
    settings.setdefault("request_timeout", config.net_timeout)
    if config.prefork == values.AUTO:
        settings["prefork"] = min(4 * len(os.sched_getaffinity(0)), config.max_workers)
    elif config.prefork > config.max_workers:
        raise UsageError(f"prefork {config.prefork} is more than max-workers {config.max_workers}")
    if not config.tls_cert and any(
        text.startswith("https:") for text in [*config.listen, loopback]
    ):
        raise UsageError("https needs tls-cert and tls-key")
    if config.daemon and (config.inetd or settings.get("in_foreground")):
        raise UsageError("daemon cannot be combined with inetd or in-foreground")
    if config.parent and config.backing:
        raise UsageError("give parent or backing, not both: only the root of a tree has a bucket")
    if config.write_through and not (config.backing or config.parent):
        raise UsageError("write-through needs backing")
    settings["notices"] = []
    if config.cache_size and not (config.backing or config.parent):
        settings["notices"].append("cache-size is ignored: this root holds the only copies")
        settings["cache_size"] = 0
    announcer_settings.check(Config(settings))
    if any(name.startswith("rrd_") for name in settings):
        settings["notices"].append("the rrd options are ignored; see `blobio status`")
    return {name: value for name, value in settings.items() if hasattr(Config, name)}
