"""From the flags and the file to the attributes of a Config."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence
from typing import Any

import blobio
from biod.settings import values
from biod.settings.config import Config
from biod.settings.file import as_words, load
from biod.settings.setting import Setting, Table
from biod.settings.table import GROUPS, LAYER_MODULES, SETTINGS
from biod.settings.unused import overridden, unused
from blobio.address import DEFAULT_PORT, ONE_STAGE, TWO_STAGE, Address
from blobio.arguments import Parser, checked, suggestion
from blobio.errors import UsageError
from blobio.root import default_root, is_root


def read_settings(
    arguments: list[str], folder: str, activated: Sequence[str] = ()
) -> dict[str, Any]:
    """Return the attributes of a Config. Flags win over the file, and the file over --default."""
    flags = _read_flags(arguments[1:])
    defaults = _anchored(dict(flags.pop("default", [])), folder)
    flags = _anchored(flags, folder)
    root = flags.setdefault("root", os.path.normpath(os.path.join(folder, default_root())))
    path = f"{root}/etc/biod.toml"
    keys = _anchored(_read_keys(path), root)
    if os.path.realpath(keys.get("root", root)) != os.path.realpath(root):
        raise UsageError(f"{path}: root: this file belongs to {root}; choose a root with --root")
    notices = list(overridden(keys, flags))
    for weaker, stronger in ((defaults, keys | flags), (keys, flags)):
        if "listen" in stronger or "port" in stronger:
            weaker.pop("listen", None)
            weaker.pop("port", None)
    if flags.get("in_foreground") or flags.get("inetd"):
        keys.pop("daemon", None)
    # Under bio4d's name, its command line means what it meant to bio4d.
    dialect = TWO_STAGE if os.path.basename(arguments[0]) == "bio4d" else ONE_STAGE
    settings = _completed({"dialect": dialect} | defaults | keys | flags)
    config = Config(settings)
    settings["notices"] = [*config.notices, *notices, *unused(keys | flags, config, activated)]
    if config.check_config and not os.path.isfile(path):
        if flags.keys() == {"root", "check_config"} and not is_root(root):
            raise UsageError(f"{root} is not a root and has no etc/biod.toml; name one with --root")
        settings["notices"].append(f"there is no {path}, so only the flags were checked")
    return settings


def make_parser() -> Parser:
    parser = Parser(
        "biod",
        "Serve immutable blobs by digest, and record every request.\n"
        "Each flag is also a key in ROOT/etc/biod.toml. Sizes take K, M, G and T.",
        "biod --root /srv/blobs --prefork auto --listen localhost:1797 --listen unix:/tmp/biod",
        usage="biod [OPTIONS]\n       biod install-files PREFIX",
    )
    parser.add_argument("--version", action="version", version=f"biod {blobio.__version__}")
    parser.add_argument(
        "--default",
        metavar="KEY=VALUE",
        type=checked(_default),
        action="append",
        default=argparse.SUPPRESS,
        help="a setting that the file may override, as it cannot a flag; repeatable",
    )
    for title, settings in GROUPS.items():
        group = parser.add_argument_group(title)
        for setting in settings:
            shape: dict[str, Any] = {"metavar": setting.metavar}
            if setting.repeats:
                shape["action"] = "append"
            elif not setting.metavar:
                shape = {"nargs": "?", "const": True, "metavar": "BOOL"}
            group.add_argument(
                f"--{setting.name}",
                type=checked(setting.parse),
                default=argparse.SUPPRESS,
                help=setting.help,
                **shape,
            )
    return parser


def _read_flags(arguments: list[str]) -> dict[str, Any]:
    # The C servers are given a long dummy flag, to make room for their process titles.
    words = [word for word in arguments if not word.startswith("--ps-title-")]
    return vars(make_parser().parse_args(words))


def _default(text: str) -> tuple[str, object]:
    name, equals, word = text.partition("=")
    if not equals or name == "root":
        raise UsageError("expected KEY=VALUE, such as prefork=auto, for any key but root")
    if name not in SETTINGS:
        raise UsageError(f"unknown key {name[:40]!r}{suggestion(name, SETTINGS)}")
    setting = SETTINGS[name]
    return setting.attribute, [setting.parse(word)] if setting.repeats else setting.parse(word)


def _read_keys(path: str) -> dict[str, Any]:
    document = load(path)
    tables = {
        table.kind: _read_tables(path, table, document.pop(table.kind))
        for module in LAYER_MODULES
        for table in getattr(module, "TABLES", ())
        if table.kind in document
    }
    return _parsed(path, document, SETTINGS) | tables


def _read_tables(path: str, table: Table, found: object) -> dict[str, dict[str, Any]]:
    if not isinstance(found, dict) or not all(isinstance(keys, dict) for keys in found.values()):
        raise UsageError(f"{path}: {table.kind}: each is a table, headed [{table.kind}.NAME]")
    known, tables = {setting.name: setting for setting in table.settings}, {}
    for name, keys in found.items():
        place = f"{path}: [{table.kind}.{name[:80]}]"
        for key in keys:
            if key in SETTINGS and key not in known:
                raise UsageError(f"{place}: {key} is the server's; move it above the first table")
        try:
            table.check_name(name)
        except UsageError as error:
            raise UsageError(f"{place}: {error}") from None
        tables[name] = _parsed(place, keys, known)
    return tables


def _parsed(path: str, keys: dict[str, object], known: dict[str, Setting]) -> dict[str, Any]:
    settings = {}
    for name, words in as_words(path, keys, known).items():
        setting = known[name]
        try:
            if isinstance(words, list) and not setting.repeats:
                raise UsageError("takes one value, not a list")
            parsed = [
                setting.parse(word) for word in (words if isinstance(words, list) else [words])
            ]
        except UsageError as error:
            raise UsageError(f"{path}: {name}: {error}") from None
        settings[setting.attribute] = parsed if setting.repeats else parsed[0]
    return settings


def _anchored(settings: dict[str, Any], folder: str) -> dict[str, Any]:
    """Make every path absolute."""
    for setting in SETTINGS.values():
        if setting.anchor and (value := settings.get(setting.attribute)):
            settings[setting.attribute] = (
                [setting.anchor(each, folder) for each in value]
                if setting.repeats
                else setting.anchor(value, folder)
            )
    return settings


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
    if config.prune_every and config.retain:
        raise UsageError("prune-every cannot be combined with retain, which removes nothing")
    config = Config(settings)
    for module in LAYER_MODULES:
        if hasattr(module, "complete"):
            module.complete(config)
    if any(name.startswith("rrd_") for name in settings):
        config.notices = [*config.notices, "the rrd options are ignored; see `blobio status`"]
    return {name: value for name, value in vars(config).items() if hasattr(Config, name)}
