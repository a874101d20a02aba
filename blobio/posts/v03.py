"""Sarracenia's JSON posts, turned into the fields and headers of a v02 post."""

from __future__ import annotations

import base64
import json
from typing import Any

from blobio.posts import sums
from blobio.posts.message import Malformed

_METHODS = {
    "arbitrary": sums.LABEL,
    "cod": sums.ON_ARRIVAL,
    "md5": sums.MD5,
    "md5name": sums.NAME,
    "random": sums.NONE,
    "sha512": sums.SHA512,
}
_OLD_NAMES = {"integrity": "identity", "retPath": "retrievePath"}


def as_v02(
    body: bytes, headers: dict[str, Any]
) -> tuple[str, str, str, dict[str, Any], bytes | None]:
    """Return the time, base URL, path, headers and any inline data. Unknown keys become headers."""
    try:
        keys = {_OLD_NAMES.get(name, name): value for name, value in json.loads(body).items()}
        json.dumps(keys, ensure_ascii=False).encode()  # JSON can spell what is not Unicode
        stamp, base, path = (keys.pop(name) for name in ("pubTime", "baseUrl", "relPath"))
        if not all(isinstance(field, str) for field in (stamp, base, path)):
            raise Malformed("pubTime, baseUrl and relPath must be text")
        if "report" in keys:
            raise Malformed("this is a report, not a post")
        content = _inline(keys.pop("content", None))
        _convert(keys)
    except KeyError as error:
        raise Malformed(f"the JSON lacks {str(error)[:40]}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise Malformed(f"the JSON is not a post: {str(error)[:100]}") from None
    return stamp, base, path, headers | keys, content


def _inline(content: Any) -> bytes | None:
    """A copy that cannot be read is no loss, since the file can be downloaded."""
    try:
        encoding, value = content["encoding"].lower(), content["value"]
        if encoding in ("utf-8", "iso-8859-1", "ascii"):
            return str.encode(value, encoding)
        return base64.b64decode(value) if encoding == "base64" else None
    except (KeyError, ValueError, TypeError, AttributeError):
        return None


def _convert(keys: dict[str, Any]) -> None:
    for name in ("mtime", "atime"):
        if isinstance(keys.get(name), str):
            keys[name] = keys[name].replace("T", "")
    size, blocks = keys.pop("size", None), keys.pop("blocks", None)
    if blocks:
        keys["parts"] = _parts(blocks)
    elif size is not None:
        keys["parts"] = f"1,{size},1,0,0"
    if identity := keys.pop("identity", None):
        keys["sum"] = _sum(identity["method"], identity["value"])
    operation = keys.pop("fileOp", None) or {}
    if "rename" in operation:
        keys["oldname"] = operation["rename"]
    if "remove" in operation:
        keys["sum"] = sums.FOLDER_REMOVAL if "directory" in operation else sums.REMOVAL
    elif "link" in operation:
        keys["sum"], keys["link"] = sums.LINK, operation["link"]
    elif "directory" in operation or "mkdir" in operation:
        keys["sum"] = sums.FOLDER


def _sum(name: str, value: str) -> str:
    method = _METHODS.get(name, name)
    if method == sums.ON_ARRIVAL:
        value = _METHODS.get(value, value)
    elif method not in (sums.LABEL, sums.NONE):
        value = base64.b64decode(value).hex()
    return f"{method},{value}"


def _parts(blocks: dict[str, Any]) -> str:
    number = blocks["number"]
    if manifest := blocks.get("manifest"):
        total, remainder = len(manifest), manifest[str(number)]["size"]
    else:
        total, remainder = blocks["count"], blocks["remainder"]
    return f"i,{blocks['size']},{total},{remainder},{number}"
