"""restic's REST protocol, versions 1 and 2. They differ only in a listing's form."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

from biod.gateway import values
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError
from biod.gateway.spaces.areas import Area
from biod.gateway.values import Value
from blobio.spaces import Space

_FILE = re.compile(r"(data|index|keys|locks|snapshots)(?:/([0-9a-f]{64})?)?")
_TYPE = "application/vnd.x.restic.rest.v"


def serve(exchange: Exchange, space: Space, path: str) -> None:
    """Nothing here is ever evicted: a repository that lacks a file is a broken one."""
    top = Area(exchange, space, "kept/restic/")
    if not path:
        _repository(top)
    elif path == "config":
        _file(top, b"config")
    elif found := _FILE.fullmatch(path):
        kind, name = found.groups()
        area = Area(
            exchange, space, f"{top.start}{kind}/", is_addressed=True, is_lock=kind == "locks"
        )
        _file(area, name.encode()) if name else _list(area)
    else:
        raise HttpError(404, "a restic repository has no such file; a space holds one repository")


def _repository(top: Area) -> None:
    exchange = top.exchange
    exchange.require(b"POST", b"DELETE")
    if exchange.head.method == b"DELETE":
        top.empty()
    else:
        top.begin("put")
        exchange.request = None  # there are no folders to make
        if exchange.query().get("create") != "true":
            raise HttpError(400, "a repository is made with ?create=true")
    exchange.respond(200)


def _file(area: Area, name: bytes) -> None:
    """restic takes any status but 200 for a failure."""
    exchange = area.exchange
    exchange.require(b"GET", b"HEAD", b"POST", b"DELETE")
    if exchange.head.method == b"POST":
        values.put(area, name, _refuse_second_config if name == b"config" else None)
        exchange.respond(200)
    elif exchange.head.method == b"DELETE":
        values.delete(area, name)
        exchange.respond(200)
    else:
        values.serve(area, name)


def _refuse_second_config(old: Value | None) -> None:
    if old:
        raise HttpError(403, "this space already has a repository")


def _list(area: Area) -> None:
    exchange = area.exchange
    exchange.require(b"GET", b"HEAD")
    area.begin("list")
    version = 2 if f"{_TYPE}2".encode() in exchange.head.headers.get(b"accept", b"") else 1
    headers = f"Content-Type: {_TYPE}{version}\r\nCache-Control: no-store\r\n"
    exchange.stream(200, headers, _listing(area, version))


def _listing(area: Area, version: int) -> Iterator[bytes]:
    yield b"["
    for index, each in enumerate(area.space.listing(area.start)):
        name = each.name.rpartition("/")[2]
        entry = name if version == 1 else {"name": name, "size": each.size}
        yield b"," * (index > 0) + json.dumps(entry).encode()
    yield b"]"
