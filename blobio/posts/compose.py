"""Writing posts and reports, in the form of v02 that Sarracenia accepts."""

from __future__ import annotations

import re
import time
from typing import Any
from urllib.parse import quote, urlsplit

from blobio.errors import UsageError
from blobio.posts import sums
from blobio.posts.message import Message, format_stamp, topic_for, without_passwords
from blobio.posts.post import Block, Post

_SEPARATORS = re.compile(r"[\x00-\x20#]")
_AMBIGUOUS = re.compile(r"[\x00-\x20#]|%2[03]")
_ABOUT_THE_LAST_HOP = ("sum", "parts", "rename", "retrievePath", "oldname", "newname", "topic")
_FOR_RABBITMQ = ("CC", "BCC")  # it routes by these, and closes the channel if they are not lists


def parse_base_url(text: str) -> str:
    """Return a URL to which paths may be appended."""
    try:
        url = urlsplit(text)
        is_usable = url.scheme == "file" or (url.scheme and url.hostname and url.port != 0)
        text.encode()
    except ValueError:
        is_usable = False
    if not is_usable or url.query or url.fragment:
        shown = without_passwords(text)[:200]
        raise UsageError(f"{shown!r} is not a base URL such as http://files.example/data/")
    if url.password:
        raise UsageError("a base URL is sent to every subscriber, so it must not hold a password")
    return _escaped(text if text.endswith("/") else text + "/")


def blob_path(udig: str) -> str:
    """Return where the gateway serves a blob."""
    return f"blobs/{udig}"


def format_parts(size: int, block: Block | None = None) -> str:
    if block is None:
        return f"1,{size},1,0,0"
    return f"i,{block.size},{block.total},{size % block.size},{block.number}"


def compose(
    base_url: str, path: str, checksum: sums.Sum, headers: dict[str, Any], time_ns: int = 0
) -> Message:
    headers = headers | {"sum": str(checksum)}
    if _AMBIGUOUS.search(path):  # sr3 undoes no escape, but it obeys these two headers
        headers["retrievePath"] = quote(path) if base_url.lower().startswith("http") else path
        headers.setdefault("rename", path)
    line = f"{format_stamp(time_ns or time.time_ns())} {base_url} {_escaped(path)}"
    return Message(topic_for(path), headers, line.encode())  # sr3 would take a newline for a name


def repost(post: Post, base_url: str, path: str, cluster: str) -> Message:
    """Announce our copy. The post keeps its time, by which it is known if it comes round again."""
    headers = _without(post.headers, _ABOUT_THE_LAST_HOP + _FOR_RABBITMQ)
    if cluster:
        headers.setdefault("from_cluster", cluster)
    if post.udig:
        headers["udig"] = post.udig
    checksum = post.sum
    if post.has_content:
        headers["parts"] = format_parts(post.size or 0)
    if post.is_removal or checksum.method in (sums.NAME, sums.FOLDER):
        checksum = sums.of_name(sums.REMOVAL if post.is_removal else checksum.method, path)
    elif post.link:
        checksum = sums.of_text(sums.LINK, post.link)
    return compose(base_url, path, checksum, headers, post.time_ns)


def report(post: Post, code: int, outcome: str, host: str, user: str, seconds: float) -> Message:
    headers = _without(post.headers, _FOR_RABBITMQ) | {"message": without_passwords(outcome)}
    stamp, base = format_stamp(post.time_ns), without_passwords(post.base_url)
    fields = (stamp, base, post.relative_path, str(code), host, user, f"{seconds:.6f}")
    line = " ".join(map(_escaped, fields))
    return Message(topic_for(post.relative_path, "report"), headers, line.encode())


def _without(headers: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in headers.items() if name not in names}


def _escaped(field: str) -> str:
    return _SEPARATORS.sub(lambda match: f"%{ord(match[0]):02X}", field)
