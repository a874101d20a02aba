"""From a request's path to the code that answers it."""

from __future__ import annotations

import re

from biod.gateway import blobs, metrics, names
from biod.gateway.exchange import Exchange
from biod.gateway.faces import lfs
from biod.gateway.heads import HttpError
from biod.gateway.objects import Objects
from biod.layer import Hook
from biod.layers import LAYERS
from blobio import udig as udigs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from biod.settings.config import Config

_ADDED = {start: hook for layer in LAYERS for start, hook in layer.routes.items()}
_SPACES = Hook("biod.gateway.spaces.routes:route", when=("space",))
_PAGES = {
    "/": Hook("biod.gateway.page.front:serve"),
    "/browse": Hook("biod.gateway.page.browse:serve"),
}
_BAZEL = re.compile(r"/(ac|cas)/[0-9a-f]{64}$")


def preload(config: Config) -> None:
    for hook in (*_ADDED.values(), _SPACES):
        if hook.applies(config):
            hook.load()


def route(exchange: Exchange) -> None:
    path, spaces = exchange.path, exchange.verbs.config.space
    top, slash, rest = path[1:].partition("/")
    if top == "blobs" and rest and "/" not in rest:
        blobs.member(exchange, rest)
    elif path in ("/blobs", "/blobs/"):
        blobs.collection(exchange)
    elif path == "/metrics":
        metrics.metrics(exchange)
    elif path == "/health":
        metrics.health(exchange)
    elif path in _PAGES:
        _PAGES[path].load()(exchange)
    elif path == "*":
        exchange.respond(200)
    elif top in spaces:
        _SPACES.load()(exchange, top, rest)
    elif top.removesuffix(".git") in spaces and rest.startswith("info/lfs/"):
        _SPACES.load()(exchange, top.removesuffix(".git"), rest.removeprefix("info/"))
    elif top == "names":
        names.member(exchange, rest) if rest else names.collection(exchange)
    elif top != "keys" and not spaces and (found := _BAZEL.search(path)) and found.start():
        exchange.path = found[0]  # Bazel and ccache put the path of the cache's URL first
        route(exchange)
    elif top == "cas" and slash:
        blobs.blob(exchange, udigs.parse(f"sha256:{rest}"))
    elif top == "lfs" and slash:
        exchange.is_lfs = True
        if not path.endswith("/objects/batch"):
            raise HttpError(404, "the top level has the batch API only; locking needs a space")
        lfs.serve_batch(Objects(exchange))
    elif top == "pins":
        names.pin(exchange, rest)
    elif path == "/prune":
        names.prune(exchange)
    elif hook := _ADDED.get(f"/{top}/"):
        hook.load()(exchange)
    else:
        exchange.is_lfs = "/lfs/" in path
        raise HttpError(404, "no such path or space; blobs are at /blobs/UDIG")
