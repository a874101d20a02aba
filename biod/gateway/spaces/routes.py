"""The paths under /SPACE/."""

from __future__ import annotations

import json

from biod.gateway import values
from biod.gateway.exchange import JSON, Exchange
from biod.gateway.faces import lfs, webdav
from biod.gateway.faces.bazel import parse_digest, serve_action
from biod.gateway.heads import HttpError
from biod.gateway.spaces import lfs_locks, restic
from biod.gateway.spaces.areas import Area, SpaceObjects
from biod.gateway.spaces.declared import open_space
from blobio.spaces import Space


def route(exchange: Exchange, name: str, path: str) -> None:
    """`path` is what follows /SPACE/."""
    space = open_space(exchange.verbs.context, name, exchange.verbs.peer.netflow)
    exchange.space = name
    face, _, rest = path.partition("/")
    if face == "keys":
        webdav.serve(Area(exchange, space, "keys/"), f"/{name}/keys/")
    elif face == "cas":
        _object(SpaceObjects(exchange, space, "cas/"), rest)
    elif face == "ac":
        actions = Area(exchange, space, "ac/")
        serve_action(actions, parse_digest(rest).encode(), SpaceObjects(exchange, space, "cas/"))
    elif face == "lfs":
        _lfs(exchange, space, rest)
    elif face == "restic":
        restic.serve(exchange, space, rest)
    elif not path:
        _whole(exchange, space)
    else:
        raise HttpError(404, "no such path; a space has lfs/, restic/, ac/, cas/ and keys/")


def _object(objects: SpaceObjects, digest: str) -> None:
    objects.exchange.require(b"GET", b"HEAD", b"PUT", b"DELETE")
    values.serve(objects.area, parse_digest(digest).encode())


def _lfs(exchange: Exchange, space: Space, path: str) -> None:
    exchange.is_lfs = True
    top = exchange.path.removesuffix(path)  # a proxy may forward only the form that was asked for
    objects = SpaceObjects(exchange, space, "lfs/", f"{top}objects/")
    kind, _, rest = path.partition("/")
    if path == "objects/batch":
        lfs.serve_batch(objects)
    elif kind == "objects":
        _object(objects, rest)
    elif kind == "locks":
        lfs_locks.serve(Area(exchange, space, "kept/lfs-locks/", is_lock=True), rest)
    else:
        raise HttpError(404, "no such path; Git LFS has objects/ and locks/")


def _whole(exchange: Exchange, space: Space) -> None:
    exchange.require(b"GET", b"HEAD", b"DELETE")
    area = Area(exchange, space, "")
    if exchange.head.method == b"DELETE":
        area.empty()
        exchange.respond(204)
    else:
        area.begin("list")
        keys, size = space.usage()
        facts = {"keys": keys, "bytes": size, "quota_bytes": space.quota or None}
        exchange.respond(200, JSON, json.dumps(facts).encode())
