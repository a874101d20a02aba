"""/lfs: Git LFS's batch API. Its basic transfers are plain requests to /blobs."""

from __future__ import annotations

import json
import re
from typing import Any

from biod.gateway import guard
from biod.gateway.exchange import Exchange
from biod.gateway.heads import HttpError
from blobio.blob import PAGE
from blobio.errors import TooLarge
from blobio.udig import is_valid

LFS_JSON = "Content-Type: application/vnd.git-lfs+json\r\nCache-Control: no-store\r\n"
_HOST = re.compile(rb"[A-Za-z0-9._:\[\]-]+")


def serve(exchange: Exchange) -> None:
    if not exchange.path.endswith("/objects/batch"):
        raise HttpError(404, "this server has the batch API only, and no locking")
    exchange.require(b"POST")
    guard.to_read(exchange)
    operation, objects = parse_batch(exchange.small_body())
    verbs = exchange.verbs
    names = [udig for entry in objects if (udig := _udig_of(entry))]
    if operation == "upload":
        guard.to_write(exchange)
        verbs.permit("put")
        # Git will not send what gets no action, so "present" must mean all that a put would.
        sizes = dict.fromkeys(verbs.keep_present(names) if verbs.allows("eat") else (), 0)
    else:
        verbs.permit("get")
        found = zip(names, verbs.store.sizes(names), strict=True)
        sizes = {udig: size for udig, size in found if size is not None}
    answers = [_answer(exchange, operation, entry, sizes) for entry in objects]
    result = {"transfer": "basic", "objects": answers, "hash_algo": "sha256"}
    exchange.respond(200, LFS_JSON, json.dumps(result).encode())


def parse_batch(body: bytes) -> tuple[str, list[dict[str, Any]]]:
    try:
        batch = json.loads(body)
    except (ValueError, RecursionError):
        raise HttpError(400, "the body is not JSON") from None
    if not isinstance(batch, dict) or batch.get("operation") not in ("upload", "download"):
        raise HttpError(422, "operation must be upload or download")
    objects, transfers = batch.get("objects"), batch.get("transfers") or ["basic"]
    if not isinstance(objects, list) or not all(isinstance(entry, dict) for entry in objects):
        raise HttpError(422, "objects must be a list of objects")
    if len(objects) > PAGE:
        raise TooLarge(f"a batch may have {PAGE} objects")
    if batch.get("hash_algo", "sha256") != "sha256":
        raise HttpError(409, "objects must be named by sha256")
    if not isinstance(transfers, list) or "basic" not in transfers:
        raise HttpError(422, "this server has the basic transfer only")
    return batch["operation"], objects


def _udig_of(entry: dict[str, Any]) -> str:
    oid, size = entry.get("oid"), entry.get("size")
    is_sound = isinstance(oid, str) and type(size) is int and size >= 0
    return f"sha256:{oid}" if is_sound and is_valid(f"sha256:{oid}") else ""


def _answer(
    exchange: Exchange, operation: str, entry: dict[str, Any], sizes: dict[str, int]
) -> dict[str, Any]:
    if not (udig := _udig_of(entry)):
        oid = entry["oid"] if isinstance(entry.get("oid"), str) else ""
        return {"oid": oid, "size": 0} | _error(422, "an object needs a SHA-256 oid and a size")
    answer = {"oid": entry["oid"], "size": entry["size"]}
    if operation == "upload" and udig in sizes:
        return answer
    if operation == "upload" and entry["size"] > (limit := exchange.verbs.config.max_blob_size):
        return answer | _error(422, f"File too large: the server's limit is {limit} bytes")
    if operation == "download" and udig not in sizes:
        return answer | _error(404, "the server does not have this object")
    action: dict[str, Any] = {"href": f"{_base_url(exchange)}/blobs/{udig}"}
    if credential := exchange.head.headers.get(b"authorization"):
        action["header"] = {"Authorization": credential.decode("latin-1")}
    return answer | {"authenticated": True, "actions": {operation: action}}


def _error(code: int, message: str) -> dict[str, Any]:
    return {"error": {"code": code, "message": message}}


def _base_url(exchange: Exchange) -> str:
    headers = exchange.head.headers
    if not _HOST.fullmatch(headers.get(b"host", b"")):
        raise HttpError(400, "the Host header must name this server")
    scheme = "https" if headers.get(b"x-forwarded-proto") == b"https" else exchange.scheme
    return f"{scheme}://{headers[b'host'].decode()}"
