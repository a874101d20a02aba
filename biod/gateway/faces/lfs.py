"""Git LFS's batch API. Its basic transfers are plain gets and puts of objects."""

from __future__ import annotations

import json
from typing import Any

from biod.gateway import guard, links
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError
from biod.gateway.objects import Objects
from blobio.blob import PAGE
from blobio.errors import NoSpace, TooLarge
from blobio.udig import is_valid

LFS_JSON = "Content-Type: application/vnd.git-lfs+json\r\nCache-Control: no-store\r\n"
_MOST_VERIFIED = 256 << 20  # in one batch: git-lfs gives up after 30 s of silence

Json = dict[str, Any]


def respond(exchange: Exchange, status: int, document: Json) -> None:
    exchange.respond(status, LFS_JSON, json.dumps(document).encode())


def parse_object(body: bytes) -> Json:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise HttpError(400, "the body is not JSON") from None
    if not isinstance(document, dict):
        raise HttpError(422, "the body must be a JSON object")
    return document


def parse_batch(body: bytes) -> tuple[str, list[Json]]:
    """Return the operation, and the start of each object's answer: with an error, if it has one."""
    batch = parse_object(body)
    if batch.get("operation") not in ("upload", "download"):
        raise HttpError(422, "operation must be upload or download")
    entries, transfers = batch.get("objects"), batch.get("transfers") or ["basic"]
    if not isinstance(entries, list):
        raise HttpError(422, "objects must be a list")
    if len(entries) > PAGE:
        raise TooLarge(f"a batch may have {PAGE} objects")
    if not isinstance(transfers, list) or "basic" not in transfers:
        raise HttpError(422, "this server has the basic transfer only")
    algorithm = batch.get("hash_algo") or "sha256"
    return batch["operation"], [_parse_entry(entry, algorithm) for entry in entries]


def _parse_entry(entry: object, algorithm: object) -> Json:
    oid, size = (entry.get("oid"), entry.get("size")) if isinstance(entry, dict) else (None, None)
    has_size = type(size) is int and 0 <= size < 1 << 63
    answer = {"oid": oid if isinstance(oid, str) else "", "size": size if has_size else 0}
    if algorithm != "sha256":
        return answer | _error(409, "objects must be named by sha256")
    if not (has_size and is_valid(_udig(answer))):
        return answer | _error(422, "an object needs a SHA-256 oid and a size")
    return answer


def serve_batch(objects: Objects) -> None:
    exchange = objects.exchange
    exchange.require(b"POST")
    guard.to_read(exchange)
    operation, answers = parse_batch(exchange.small_body())
    if operation == "upload":
        guard.to_write(exchange)
    exchange.verbs.permit("put" if operation == "upload" else "get")
    sound = [answer for answer in answers if "error" not in answer]
    present: list[Json] = []
    absent: list[Json] = []
    measure = objects.known_sizes if operation == "upload" else objects.sizes
    for answer, size in zip(sound, measure([_udig(each) for each in sound]), strict=True):
        (present if size == answer["size"] else absent).append(answer)
        if operation == "download" and size is None:
            answer |= _error(404, "the server does not have this object")
        elif operation == "download" and size != answer["size"]:
            answer |= _error(422, f"the server's object has {size} bytes")
    if operation == "upload":
        present = _with_room(objects, absent + _not_kept(objects, present))
    _add_actions(objects, operation, present)
    respond(exchange, 200, {"transfer": "basic", "objects": answers, "hash_algo": "sha256"})


def _not_kept(objects: Objects, present: list[Json]) -> list[Json]:
    """Git will not send what gets no action, so as many as time allows are read and checked."""
    verified: list[str] = []
    trusted: list[str] = []
    total = 0
    for answer in sorted(present, key=lambda answer: answer["size"]):
        total += answer["size"]
        (verified if total <= _MOST_VERIFIED else trusted).append(_udig(answer))
    kept = {*objects.keep(verified, verify=True), *objects.keep(trusted, verify=False)}
    return [answer for answer in present if _udig(answer) not in kept]


def _with_room(objects: Objects, wanted: list[Json]) -> list[Json]:
    promised = 0
    for answer in wanted:
        try:
            objects.check_room(answer["size"], promised)
            promised += answer["size"]
        except (TooLarge, NoSpace) as error:
            answer |= _error(422 if isinstance(error, TooLarge) else 507, str(error))
    return [answer for answer in wanted if "error" not in answer]


def _add_actions(objects: Objects, operation: str, answers: list[Json]) -> None:
    base = links.base_url(objects.exchange) if answers else ""
    credential = objects.exchange.head.headers.get(b"authorization")
    header = {"header": {"Authorization": credential.decode("latin-1")}} if credential else {}
    for answer in answers:
        action = {"href": base + objects.path_of(_udig(answer)), **header}
        answer |= {"authenticated": True, "actions": {operation: action}}


def _udig(answer: Json) -> str:
    return f"sha256:{answer['oid']}"


def _error(code: int, message: str) -> Json:
    return {"error": {"code": code, "message": message}}
