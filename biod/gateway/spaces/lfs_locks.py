"""Git LFS's file locking.

A lock is a small value whose key follows from its path, so a path can have only one. Its id is
that key and a random part, so that a late unlock cannot end the path's next lock.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import time

from biod.gateway import guard
from biod.gateway.exchange import Exchange
from biod.gateway.faces.lfs import Json, parse_object, respond
from biod.gateway.heads import HttpError
from biod.gateway.spaces.areas import Area
from blobio.errors import Corrupt, NotFound
from blobio.names import NAMES_PAGE, Version
from blobio.udig import DEFAULT_ALGORITHM

LONGEST_PATH = 4096
_ID = re.compile(r"([0-9a-f]{32})-[0-9a-f]{8}")
_CURSOR = re.compile(r"[0-9a-f]{32}|")
_DEFAULT_PAGE = 100


class _Held(Exception):
    def __init__(self, lock: Json) -> None:
        self.lock = lock


def serve(area: Area, path: str) -> None:
    exchange = area.exchange
    if not path and exchange.head.method != b"POST":
        exchange.require(b"GET", b"HEAD", b"POST")
        _list(area)
        return
    if path not in ("", "verify") and not path.endswith("/unlock"):
        raise HttpError(404, "no such path; there are locks, locks/verify and locks/ID/unlock")
    exchange.require(b"POST")
    area.begin("take" if path.endswith("/unlock") else "put")
    exchange.request = None
    asked = parse_object(exchange.small_body() or b"{}")
    if path == "verify":
        _verify(area, asked)
    elif path:
        _unlock(area, path.removesuffix("/unlock"), asked.get("force") is True)
    else:
        _lock(area, asked.get("path"))


def _lock(area: Area, path: object) -> None:
    exchange = area.exchange
    if not isinstance(path, str) or not 0 < len(path) <= LONGEST_PATH:
        raise HttpError(422, f"a lock needs a path of 1 to {LONGEST_PATH} characters")
    lock_id = f"{_key_of(path)}-{os.urandom(4).hex()}"
    lock = {
        "id": lock_id,
        "path": path,
        "locked_at": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "owner": {"name": guard.user_of(exchange)[:200] or "anonymous"},
        "holder": _holder(exchange, lock_id),
    }

    def check(old: Version | None) -> None:
        if held := _read(area, old):
            raise _Held(held)

    request = exchange.begin("put", DEFAULT_ALGORITHM)
    with exchange.verbs.receive(request, DEFAULT_ALGORITHM) as intake:
        exchange.verbs.feed(request, intake, json.dumps(lock).encode())
        try:
            area.space.store(area.start + _key_of(path), intake, check, is_lock=True)
        except _Held as held:
            exchange.request = None
            message = f"{held.lock['owner']['name']} has already locked this path"
            respond(exchange, 409, {"lock": _shown(held.lock), "message": message})
            return
        request.udig = intake.udig
    respond(exchange, 201, {"lock": _shown(lock)})


def _unlock(area: Area, lock_id: str, is_forced: bool) -> None:
    missing = NotFound("there is no such lock")
    if not (lock := _by_id(area, lock_id)):
        raise missing
    if not (is_forced or _is_ours(area.exchange, lock)):
        raise HttpError(403, f"this lock is {lock['owner']['name']}'s; to end it, use --force")

    def check(old: Version | None) -> None:
        if _read(area, old) != lock:
            raise missing

    if not area.space.delete(area.start + lock_id.partition("-")[0], check, is_lock=True):
        raise missing
    respond(area.exchange, 200, {"lock": _shown(lock)})


def _list(area: Area) -> None:
    area.begin("list")
    asked = area.exchange.query()
    path, lock_id = asked.get("path"), asked.get("id")
    more: Json = {}
    if path or lock_id:
        lock = _by_key(area, _key_of(path)) if path else _by_id(area, lock_id or "")
        locks = [lock] if lock and lock_id in (None, "", lock["id"]) else []
    else:
        locks, more = _page(area, asked.get("cursor"), asked.get("limit"))
    respond(area.exchange, 200, {"locks": [_shown(lock) for lock in locks], **more})


def _verify(area: Area, asked: Json) -> None:
    locks, more = _page(area, asked.get("cursor"), asked.get("limit"))
    answer: Json = {"ours": [], "theirs": [], **more}
    for lock in locks:
        answer["ours" if _is_ours(area.exchange, lock) else "theirs"].append(_shown(lock))
    respond(area.exchange, 200, answer)


def _page(area: Area, cursor: object, limit: object) -> tuple[list[Json], Json]:
    """Return some locks, and the field that leads to the next ones, if there are any."""
    after, count = str(cursor or ""), str(limit or 0)
    if not (_CURSOR.fullmatch(after) and re.fullmatch(r"[0-9]{1,18}", count)):
        raise HttpError(422, "cursor must be an earlier next_cursor, and limit a number")
    size = min(int(count) or _DEFAULT_PAGE, NAMES_PAGE - 1)
    page = area.space.page(area.start, after and area.start + after, size + 1)
    more = {"next_cursor": page[size - 1].name.rpartition("/")[2]} if len(page) > size else {}
    return [lock for version in page[:size] if (lock := _read(area, version))], more


def _by_id(area: Area, lock_id: str) -> Json | None:
    lock = _by_key(area, found[1]) if (found := _ID.fullmatch(lock_id)) else None
    return lock if lock and lock["id"] == lock_id else None


def _by_key(area: Area, key: str) -> Json | None:
    return _read(area, area.space.find([area.start + key])[0])


def _read(area: Area, version: Version | None) -> Json | None:
    if version is None:
        return None
    try:
        with area.exchange.verbs.context.store.open(version.udig) as blob:
            return parse_object(blob.read())
    except (NotFound, Corrupt):  # it has just ended, or else nobody could end it
        return None


def _key_of(path: str) -> str:
    return hashlib.sha256(path.encode(errors="surrogatepass")).hexdigest()[:32]


def _holder(exchange: Exchange, lock_id: str) -> str:
    """People may share a token or a user name, so it takes both to be the same one."""
    parts = lock_id.encode(), guard.user_of(exchange).encode(), guard.token_of(exchange)
    return hashlib.sha256(b"\n".join(parts)).hexdigest()


def _is_ours(exchange: Exchange, lock: Json) -> bool:
    return bool(lock["holder"] == _holder(exchange, lock["id"]))


def _shown(lock: Json) -> Json:
    return {field: value for field, value in lock.items() if field != "holder"}
